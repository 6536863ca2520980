"""Format 1 becomes format 2 in one step, or not at all."""

import os
import signal
import subprocess
import sys

import pytest

from tests.running import ROOT
from tests.store.histories import Format1Run, sql, stored

KILLED = """
import os, sys
from ryu_app.store.base import Batch
from ryu_app.store.sqlite import open_store
store = open_store(sys.argv[1])
store.load()
store._db = store._connect()
store._db.execute("PRAGMA cache_size = 2")  # so that half-made pages reach the disk
store._db.execute("PRAGMA wal_autocheckpoint = 10")  # as if the file were large
store._db.set_trace_callback(lambda statement: statement.startswith(sys.argv[2]) and os.kill(os.getpid(), 9))
store.commit(Batch({}, [], [], []))
"""


@pytest.mark.parametrize(
    ("statement", "version"),
    [("CREATE", 1), ("REPLACE INTO requests", 1), ("COMMIT", 1), ("PRAGMA wal_checkpoint", 2)],
)
@pytest.mark.parametrize("end", [Format1Run.stop, Format1Run.crash])
def test_a_kill_at_any_step_loses_nothing(tmp_path, end, statement, version):
    end(Format1Run(path := tmp_path / "state.db").add(100))
    done = subprocess.run([sys.executable, "-c", KILLED, os.fspath(path), statement], cwd=ROOT, check=False)
    assert done.returncode == -signal.SIGKILL
    assert stored(path) == 100 and sql(path, "PRAGMA user_version") == [(version,)]
