"""A PostgreSQL server of one's own, on loopback, for the lab and the tests. It needs no system service."""

from __future__ import annotations

import itertools
import os
import pwd
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Self

from ryu_app.lab.system import LabError, search_path, wait_until

_USER, _HOST = "pathfold", "127.0.0.1"
_TIMEOUT = 120  # seconds, on a busy machine
_NOBODY = 65534
_SETTINGS = ("unix_socket_directories=", "shared_buffers=32MB", "dynamic_shared_memory_type=mmap", "lc_messages=C")


def postgres_programs() -> Path | None:
    """Return the folder of the newest PostgreSQL server's programs, which Debian keeps off PATH."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    initdb = found[-1] if found else shutil.which("initdb", path=search_path())
    return Path(initdb).resolve().parent if initdb else None


class PrivatePostgres:
    """A server with a random password, in a temporary folder that ``close`` deletes. ``with`` starts and closes it.

    Port 0 takes a free one. Without ``durable`` it never waits for the disk. Methods raise LabError.
    """

    def __init__(self, port: int = 0, durable: bool = True) -> None:
        if not (programs := postgres_programs()):
            raise LabError("PostgreSQL's server is not installed; on Debian: apt-get install postgresql")
        self._programs = programs
        self._durable = durable
        self._process: subprocess.Popen[bytes] | None = None
        self._databases = itertools.count(1)
        self.port = port or _free_port()
        self.password = secrets.token_hex(12)
        self.folder = Path(tempfile.mkdtemp(prefix="pathfold-postgres-"))
        self.log = self.folder / "log"
        self._data = self.folder / "data"
        self._prefix, self._identity = _unprivileged(self.folder)

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def url(self) -> str:
        """The URL of its first database, with the password."""
        return self.url_of("postgres")

    def url_of(self, database: str, *ports: int) -> str:
        """Return the URL of a database. ``ports`` stand in for the server's own: a relay's, or a replica's too."""
        hosts = ",".join(f"{_HOST}:{port}" for port in ports or [self.port])
        return f"postgresql://{_USER}:{self.password}@{hosts}/{database}"

    def new_database(self) -> str:
        """Make an empty database, and return its URL."""
        name = f"pathfold_{next(self._databases)}"
        self.sql(f"CREATE DATABASE {name}")
        return self.url_of(name)

    def sql(self, statements: str, database: str = "postgres") -> str:
        """Run SQL, and return the rows as lines."""
        return self._run("psql", *self._address(), "-XAtq", "-d", database, "-c", statements).strip()

    def start(self) -> None:
        """Start it, or start it again, and wait until it takes connections."""
        if not self._data.exists():
            (secret := self.folder / "password").write_text(self.password)
            secret.chmod(0o644)  # the folder keeps others out
            options = ["--auth=scram-sha-256", f"--pwfile={secret}", "--no-sync", "--no-locale", "--encoding=UTF8"]
            self._run("initdb", "-D", str(self._data), "-U", _USER, *options)
        settings = [*_SETTINGS, f"listen_addresses={_HOST}", f"port={self.port}", f"fsync={self._durable}"]
        words = self._command("postgres", "-D", str(self._data), *(f"--{each}" for each in settings))
        with self.log.open("ab") as log:
            self._process = process = subprocess.Popen(words, stdout=log, stderr=log, **self._options())

        def is_ready() -> bool:
            if process.poll() is not None:
                raise LabError(f"PostgreSQL did not start: {self.log.read_text()[-1000:].strip()}")
            ask = self._command("pg_isready", "-q", *self._address(), "-d", "postgres")
            return not subprocess.run(ask, check=False, **self._options()).returncode

        wait_until(is_ready, "PostgreSQL", _TIMEOUT)

    def stop(self) -> None:
        """End it as a crash would. Its data stays."""
        process, self._process = self._process, None
        if process:
            process.send_signal(signal.SIGQUIT)
            process.wait(_TIMEOUT)

    def close(self) -> None:
        """End it, and delete its data."""
        self.stop()
        shutil.rmtree(self.folder, ignore_errors=True)

    def replica(self) -> PrivatePostgres:
        """Return a copy which, once started, streams from this server asynchronously."""
        copy = PrivatePostgres(durable=self._durable)
        copy.password = self.password
        try:
            options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
            copy._run("pg_basebackup", *self._address(), "-D", str(copy._data), *options)
        except BaseException:
            copy.close()
            raise
        return copy

    def promote(self) -> None:
        """Make a replica take writes."""
        self.sql("SELECT pg_promote()")

    def _address(self) -> list[str]:
        return ["-h", _HOST, "-p", str(self.port), "-U", _USER]

    def _command(self, program: str, *arguments: str) -> list[str]:
        return [*self._prefix, str(self._programs / program), *arguments]

    def _options(self) -> dict[str, Any]:
        environment = {"PATH": search_path(), "PGPASSWORD": self.password, "HOME": str(self.folder)}
        common = {"env": environment, "cwd": self.folder, "stdin": subprocess.DEVNULL, "start_new_session": True}
        return common | self._identity

    def _run(self, program: str, *arguments: str) -> str:
        words = self._command(program, *arguments)
        done = subprocess.run(words, capture_output=True, text=True, check=False, **self._options())
        if done.returncode:
            raise LabError(f"{program} failed: {done.stderr.strip()[:1000]}")
        return str(done.stdout)


def _free_port() -> int:
    with socket.create_server((_HOST, 0)) as trial:
        return int(trial.getsockname()[1])


def _unprivileged(folder: Path) -> tuple[list[str], dict[str, Any]]:
    """Return a command's prefix and Popen's options for a user who owns ``folder``. PostgreSQL refuses to be root."""
    if os.geteuid():
        return [], {}
    try:
        user, group = pwd.getpwnam("postgres")[2:4]
    except KeyError:
        user = group = _NOBODY
    try:
        os.chown(folder, user, group)
    except OSError:  # root of a user namespace that has no other user
        return ["unshare", "--user", f"--map-user={_NOBODY}", f"--map-group={_NOBODY}"], {}
    return [], {"user": user, "group": group, "extra_groups": []}
