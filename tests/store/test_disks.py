"""Full and read-only disks. Each scenario runs in a mount namespace of its own, on a small real file system."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest

from ryu_app.store.base import Batch, StoreError
from ryu_app.store.copies import back_up, restore
from ryu_app.store.sqlite import open_store
from tests.api.harness import chain, serving, unavailable
from tests.running import ROOT, eventually
from tests.store.histories import Format1Run, Run, sql, stored

PRIVATE = ["unshare", "--map-root-user", "--mount"]
MOUNTED = ["sh", "-c", 'mount -t tmpfs -o size=2m none "$0" && exec "$@"']
POWERLESS = ["setpriv", "--bounding-set=-dac_override,-dac_read_search", "--inh-caps=-dac_override,-dac_read_search"]


@contextmanager
def full(disk, spare=0):
    with suppress(OSError):
        (disk / "ballast").write_bytes(bytes(2**22))
    os.truncate(disk / "ballast", (disk / "ballast").stat().st_size - spare)
    yield
    (disk / "ballast").unlink()


def a_full_disk_is_read_and_named_when_written(disk):
    Run(path := disk / "state.db").add(3).stop()
    with full(disk):
        running = Run(path)
        with pytest.raises(StoreError, match="cannot be written: its disk is full"):
            running.add(1)
        back_up(path, copy := disk.with_name("copy.db"))
    running.count = 3
    running.add(2).crash()
    with full(disk):
        with pytest.raises(StoreError, match="its disk is full"):
            restore(copy, path)
        with pytest.raises(StoreError, match="its disk is full"):
            back_up(copy, disk / "second.db")
    assert stored(path) == 5 and all(name.startswith("state.db") for name in os.listdir(disk))


def a_full_disk_shows_in_the_status_until_there_is_room(disk):
    with serving(store=open_store(disk / "state.db")) as api:
        api.submit(chain("first"))
        with full(disk):
            assert "its disk is full" in api.submit(chain("second", 81)).problem(503)
            time.sleep(1.5)  # in which it checks, and finds the disk still full
            assert "its disk is full" in api.get("/v1/status")["commit_error"]
        eventually(lambda: api.get("/v1/status")["commit_error"] is None)
        assert list(api.states()) == ["first"]


def a_crashed_file_on_a_full_disk_is_not_read_without_its_log(disk):
    Run(path := disk / "state.db").add(5).crash()
    with full(disk), pytest.raises(StoreError, match="cannot be read: its disk is full"):
        stored(path)
    assert stored(path) == 5


def a_migration_that_runs_out_of_room_leaves_format_1(disk):
    Format1Run(old := disk.with_name("old.db")).add(200).stop()
    shutil.copy(old, path := disk / "state.db")
    versions = []
    for spare in range(0, 400_000, 20_480):
        with full(disk, spare), closing(open_store(path)) as store:
            store.load()
            try:
                store.commit(Batch({}, [], [], []))
            except StoreError as error:
                assert "its disk is full" in str(error)
        assert stored(path) == 200
        versions += sql(path, "PRAGMA user_version")[0]
    assert versions == sorted(versions) and versions[3] == 1 and versions[-1] == 2


def a_read_only_mount_is_named_and_can_be_backed_up(disk):
    Run(path := disk / "state.db").add(3).stop()
    subprocess.run(["mount", "-o", "remount,bind,ro", disk], check=True)
    for name in (path, disk / "new" / "state.db"):
        with pytest.raises(StoreError, match="is on a read-only file system"):
            open_store(name)
    assert len(back_up(path, disk.with_name("copy.db")).requests) == 3
    assert len(restore(path, disk.with_name("restored.db")).requests) == 3


def a_read_only_folder_or_file_is_named(disk):
    Run(path := disk / "state.db").add(3).stop()
    disk.chmod(0o555)
    for name in (path, disk / "new.db", disk / "new" / "state.db"):
        with pytest.raises(StoreError, match=f"the folder {disk} is read-only for this user"):
            open_store(name)
    disk.chmod(0o755)
    path.chmod(0o400)
    with pytest.raises(StoreError, match="it is read-only for this user"):
        open_store(path)


@pytest.mark.parametrize("scenario", [name for name in dir() if name.startswith("a_")])
def test_on_a_small_disk(scenario, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    private = [*PRIVATE, *MOUNTED, disk, *POWERLESS]
    if subprocess.run([*private, "true"], check=False).returncode:
        unavailable("cannot mount a small file system in a namespace of its own")
    command = [*private, sys.executable, "-m", "tests.store.test_disks", scenario, disk]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
