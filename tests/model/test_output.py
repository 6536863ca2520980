"""A file is written whole or not at all."""

import os
import resource
import stat
import subprocess
import sys

import pytest

from ryu_app.model.errors import InputError
from ryu_app.model.output import write_file

WRITE = "import sys; from ryu_app.model.output import write_file; write_file(sys.argv[1], 'é\\n'); print('end')"


def pathfold_with_room_for(size, *words):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    command = [sys.executable, "-B", "-m", "ryu_app", *map(str, words)]
    return subprocess.run(command, preexec_fn=limit, capture_output=True, text=True)


def test_a_link_is_followed_and_the_mode_kept(tmp_path):
    (file := tmp_path / ("n" * 255)).write_text("old")
    file.chmod(0o640)
    (link := tmp_path / "link").symlink_to(file)
    write_file(link, "new é")
    assert link.is_symlink() and file.read_bytes() == "new é".encode()
    assert stat.S_IMODE(file.stat().st_mode) == 0o640
    assert set(tmp_path.iterdir()) == {file, link}


def test_a_new_file_has_the_usual_mode_unless_it_is_secret(tmp_path):
    (tmp_path / "usual").touch()
    write_file(tmp_path / "new", b"")
    write_file(tmp_path / "secret", b"", secret=True)
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "usual").stat().st_mode
    assert stat.S_IMODE((tmp_path / "secret").stat().st_mode) == 0o600


@pytest.mark.parametrize("name", ["-", "/dev/stdout", "/dev/fd/1"])
def test_standard_output_is_added_to(tmp_path, name):
    (log := tmp_path / "log").write_text("before\n")
    with log.open("a") as output:
        subprocess.run([sys.executable, "-c", WRITE, name], stdout=output, check=True)
    assert log.read_text() == "before\né\nend\n"


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(pipe, "text")
        assert reader.read() == b"text" and pipe.is_fifo()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("/dev/full", "No space left"), (".", "Is a directory"), ("no/file", "No such file"), ("loop", "Too many levels")],
)
def test_a_failure_names_the_file_and_the_cause(tmp_path, name, cause):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(InputError, match=f"cannot be written: {cause}") as error:
        write_file(tmp_path / name, "text")
    assert error.value.field == str(tmp_path / name) and os.listdir(tmp_path) == ["loop"]


def test_examples_leaves_no_part_of_a_file_that_a_second_run_would_keep(tmp_path):
    done = pathfold_with_room_for(10, "examples", tmp_path)
    assert done.returncode == 1 and "cannot be written: File too large" in done.stderr
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_token_keeps_the_old_file_and_prints_no_secret(tmp_path):
    file = tmp_path / "tokens.yaml"
    file.write_text(before := f"tokens:\n  - {{name: a, role: admin, sha256: {'a' * 64}}}\n")
    done = pathfold_with_room_for(len(before), "token", "b", "--role", "viewer", "--tokens", file)
    assert (done.returncode, done.stdout) == (2, "") and "cannot be written: File too large" in done.stderr
    assert file.read_text() == before and os.listdir(tmp_path) == [file.name]
