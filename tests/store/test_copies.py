"""``pathfold backup`` and ``pathfold restore``."""

import os
import threading

import pytest
from click.testing import CliRunner

from ryu_app.cli import main
from tests.api.harness import Client, chain
from tests.running import ROOT, running_controller
from tests.store.histories import Format1Run, Run, sql, stored


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PATHFOLD_STATE", raising=False)
    return tmp_path


def pathfold(command, copy, state="state.db"):
    done = CliRunner().invoke(main, [command, copy, "--state", state], catch_exceptions=False)
    return done.exit_code, done.output.strip()


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.endswith(("-wal", "-shm"))}


def test_a_backup_beside_a_controller_comes_back_after_its_crash(folder):
    options = ROOT / "topologies/small.yaml", "--no-switches", "--state", "state.db"
    with running_controller(*options) as controller:
        api = Client(controller.port)
        api.call("POST", "/v1/batch", {"requests": [chain(f"r{n}", n, 1) for n in (1, 2, 3)]})
        before = api.states()
        assert pathfold("backup", "copy.db") == (0, "backed up 3 requests, up to event 3, to copy.db")
        assert api.submit(chain("late", 4, 1)).status == 201
        status, said = pathfold("restore", "copy.db")
        assert status == 1 and "state.db is in use by a running controller" in said
        controller.stop(9)
    assert pathfold("restore", "copy.db") == (0, "restored 3 requests, up to event 3, to state.db")
    assert sorted(os.listdir()) == ["copy.db", "state.db"]
    with running_controller(*options) as controller:
        api = Client(controller.port)
        assert api.states() == before and api.submit(chain("late", 4, 1)).status == 201
        assert api.get("/v1/status")["last_event"] == 4


def test_backups_taken_during_writes_are_whole(folder):
    running = Run(folder / "state.db").add(1)
    (writer := threading.Thread(target=running.add, args=[700])).start()
    counts = []
    while not counts or writer.is_alive():
        assert pathfold("backup", "copy.db")[0] == 0
        counts.append(stored("copy.db"))
    running.stop()
    assert counts == sorted(counts) and stored("state.db") == 701


@pytest.mark.parametrize(("run", "version"), [(Run, 2), (Format1Run, 1)])
def test_a_crashed_file_is_backed_up_with_its_log_and_keeps_its_format(folder, run, version):
    run(folder / "state.db").add(9).crash()
    assert pathfold("backup", "odd ?#%/copy.db")[0] == pathfold("restore", "odd ?#%/copy.db", "new/state.db")[0] == 0
    assert stored("new/state.db") == 9 and sql("new/state.db", "PRAGMA user_version") == [(version,)]
    assert os.stat("odd ?#%/copy.db").st_mode & 0o777 == 0o600


def test_restore_mends_a_damaged_file_and_keeps_its_link_and_mode(folder):
    Run(folder / "copy.db").add(3).stop()
    (real := folder / "real.db").write_bytes(bytes(5000))
    real.chmod(0o640)
    (folder / "state.db").symlink_to(real)
    assert pathfold("restore", "copy.db")[0] == 0
    assert stored(real) == 3 and real.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("backup", "new.db", "missing.db"), "state file missing.db cannot be opened: No such file"),
        (("backup", "new.db", "spoilt.db"), "state file spoilt.db is damaged"),
        (("backup", "./state.db"), "would overwrite state file state.db"),
        (("backup", "state.db-wal"), "would overwrite state file state.db"),
        (("backup", "notes.txt"), "backup notes.txt exists, and is not a Pathfold state file"),
        (("backup", "."), "Is a directory"),
        (("backup", "new.db", ":memory:"), "must name a file"),
        (("restore", "missing.db"), "backup missing.db cannot be opened: No such file"),
        (("restore", "spoilt.db"), "backup spoilt.db is damaged"),
        (("restore", "spoilt.db", "new.db"), "backup spoilt.db is damaged"),
        (("restore", "empty.db"), "backup empty.db is empty"),
        (("restore", "notes.txt"), "is not a Pathfold state file"),
        (("restore", "state.db", "other.db"), "state file other.db exists, and is not a Pathfold state file"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(folder, arguments, message):
    Run(state := folder / "state.db").add(3).stop()
    (folder / "spoilt.db").write_bytes(state.read_bytes().replace(b"request 2", b"request 7"))
    (folder / "notes.txt").write_text("some words\n" * 50)
    (folder / "empty.db").touch()
    sql("other.db", "CREATE TABLE t (a)")
    before = files(folder)
    status, said = pathfold(*arguments)
    assert status and message in said and files(folder) == before
