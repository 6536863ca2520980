"""One connection to PostgreSQL: reading its URL, running statements with a time limit, and errors without passwords.

psycopg connects, and statements go through its libpq wrapper. Waiting is done here, with the standard library, so it is
green under Ryu and gives up on a server that has gone silent.
"""

from __future__ import annotations

import math
import os
import re
import select
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import Any
from urllib.parse import unquote

from ryu_app.store.base import StoreError

Rows = list[tuple[Any, ...]]

_SCHEMES = ("postgresql://", "postgres://")
_LIKE_A_URL = re.compile(
    r"""[^/]*[\w+.-]{2}://                     # any scheme, also in quotes or after a variable's name
      | \s*(postgres(ql)?:|jdbc:)
      | ([^/]*//)?[^/:]*:[^/]*@[^/]+/          # USER:PASSWORD@HOST/ after a scheme that is wrong or missing
      | (.*\s)?(host|dbname|password)\s*= | .*[?&]password=""",
    re.I | re.S | re.X,
)
_FORM = "postgresql://USER@HOST:PORT/DATABASE"
_OLDEST_SERVER = 14  # the first with idle_session_timeout
_POOLING_TRIALS = 3  # since a busy pool may hide it once
_DEFAULTS = {  # option: its variable, and its value if neither is given
    "target_session_attrs": ("PGTARGETSESSIONATTRS", "read-write"),
    "connect_timeout": ("PGCONNECT_TIMEOUT", "2"),
}
# Statements are planned while the tables are empty, and must still use the keys when they are not.
# The check ends a statement whose client has gone. Some platforms lack it, so waits for locks have a limit as well.
_SESSION = """
SET enable_seqscan = off; SET jit = off; SET statement_timeout = 0; SET lock_timeout = 0;
SET default_transaction_isolation = 'read committed'; SET client_min_messages = error;
DO $$ BEGIN SET client_connection_check_interval = 1000; EXCEPTION WHEN invalid_parameter_value THEN END $$;
SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'
"""
_LOCK_TIMED_OUT = "55P03"
_LOCKERS = """
SELECT DISTINCT pid, application_name FROM pg_locks JOIN pg_stat_activity USING (pid)
WHERE datname = current_database() AND granted AND mode <> 'AccessShareLock' AND wait_event_type IS DISTINCT FROM 'Lock'
    AND relation IN (SELECT oid FROM pg_class WHERE relnamespace = to_regnamespace('pathfold')) ORDER BY pid
"""


class RefusedError(StoreError):
    """The server has answered that a statement failed, so it changed nothing. ``code`` is the SQLSTATE."""

    def __init__(self, text: str, code: str) -> None:
        super().__init__(text)
        self.code = code


def names_a_database(state: str | os.PathLike[str]) -> bool:
    """Return whether a state's name is meant for a database, even if wrongly. It may then hold a password."""
    return isinstance(state, str) and bool(_LIKE_A_URL.match(state))


def lock_timeout(patience: float) -> int:
    """Return the milliseconds that a statement may wait for a lock, so that the server gives up before its client."""
    return math.ceil(1000 * patience / 2)


class Connection:
    """A connection that is made when it is first needed, and again after a failure. For one thread at a time.

    ``name`` is the URL without password and options. Every error is a StoreError of one line.
    """

    def __init__(self, url: str, **overrides: str) -> None:
        self._psycopg = _driver(url)
        self._url = url
        self._options = options = _read_url(url) | overrides
        self._connection: Any = None
        hosts, ports = options.get("host", "").split(","), options.get("port", "").split(",")
        self._places = list(zip(hosts, ports * len(hosts) if len(ports) == 1 else ports, strict=False))
        places = [(f"[{host}]" if ":" in host else host) + (f":{port}" if port else "") for host, port in self._places]
        user = f"{options['user']}@" if "user" in options else ""
        self.name = " ".join(f"postgresql://{user}{','.join(places)}/{options.get('dbname', '')}".split())

    def error(self, cause: str) -> StoreError:
        """Return an error that names the database."""
        return StoreError(f"database {self.name} {cause}")

    def run(self, statements: str, patience: float) -> list[Rows]:
        """Run statements as one transaction, and return the rows of each query, as text.

        It gives up after ``patience`` seconds of silence. Unless the error is a RefusedError, the connection is then
        closed, and the statements may or may not have taken effect.
        """
        limited = f"SET LOCAL lock_timeout = {lock_timeout(patience)}; {statements}"
        return self._exchange("send_query", [limited.encode()], patience)

    def run_prepared(self, name: str, values: Sequence[object], patience: float) -> Rows:
        """As ``run``, for one prepared statement. The limit on its wait for locks is the session's."""
        arguments = [name.encode(), [str(value).encode() for value in values]]
        return self._exchange("send_query_prepared", arguments, patience)[0]

    def literal(self, text: str) -> str:
        """Return any text as an SQL constant."""
        return str(self._psycopg.sql.quote(text))

    def shares_its_session(self, patience: float) -> bool:
        """Return whether a pooler lends the server's session for single transactions, as PgBouncer can."""
        ask = "SELECT pg_backend_pid()"
        with closing(Connection(self._url)) as other, suppress(StoreError):  # there may be no room for a second
            for _ in range(_POOLING_TRIALS):
                first, second, others = (each.run(ask, patience) for each in (self, self, other))
                if first != second or second == others:
                    return True
        return False

    def faults_of_other_hosts(self, patience: float) -> Iterator[str]:
        """Yield why each host of the URL that is not in use would not let this client in."""
        in_use = self._connection.info
        for host, port in self._places if self._places[1:] and "hostaddr" not in self._options else ():
            if host == in_use.host and port in ("", str(in_use.port)):
                continue
            with closing(Connection(self._url, host=host, port=port, target_session_attrs="any")) as other:
                try:
                    other.run("SELECT", patience)
                except StoreError as error:
                    yield str(error)

    def check(self) -> None:
        """Raise StoreError if the server is known to have hung up. It does not wait."""
        try:
            for _ in range(2):  # its last words, and then the end
                self._connection.pgconn.consume_input()
        except self._psycopg.Error as error:
            self.close()
            raise self.error(f"cannot be reached: {_cause(str(error))}") from None

    def close(self) -> None:
        """Hang up, which frees the session's locks."""
        connection, self._connection = self._connection, None
        if connection:
            connection.close()

    def _open(self, patience: float) -> None:
        defaults = {key: value for key, (variable, value) in _DEFAULTS.items() if variable not in os.environ}
        options = defaults | {"fallback_application_name": "pathfold"} | self._options | {"client_encoding": "UTF8"}
        try:
            self._connection = self._psycopg.connect(autocommit=True, **options)
        except (self._psycopg.Error, OSError, UnicodeError) as error:
            raise self.error(f"cannot be reached: {_cause(str(error))}") from None
        if (version := self._connection.pgconn.server_version // 10_000) < _OLDEST_SERVER:
            self.close()
            raise self.error(f"is on PostgreSQL {version}; Pathfold needs {_OLDEST_SERVER} or later")
        self.run(_SESSION, patience)

    def _exchange(self, method: str, arguments: Sequence[Any], patience: float) -> list[Rows]:
        if not self._connection:
            self._open(patience)
        server, results = self._connection.pgconn, []
        try:
            getattr(server, method)(*arguments)
            while server.flush():
                _wait(server.socket, patience, writing=True)
                server.consume_input()
            while True:
                while server.is_busy():
                    _wait(server.socket, patience)
                    server.consume_input()
                if (result := server.get_result()) is None:
                    break
                results.append(result)
        except (self._psycopg.Error, OSError) as error:
            self.close()
            raise self.error(f"cannot be reached: {_cause(str(error))}") from None
        return [_rows(result) for result in results if self._has_rows(result, patience)]

    def _has_rows(self, result: Any, patience: float) -> bool:
        """Return whether a result is a query's. Raises the error that it holds."""
        status, field = self._psycopg.pq.ExecStatus, self._psycopg.pq.DiagnosticField
        if result.status != status.FATAL_ERROR:
            return bool(result.status == status.TUPLES_OK)
        cause = _cause((result.error_field(field.MESSAGE_PRIMARY) or result.error_message).decode(errors="replace"))
        if result.error_field(field.SEVERITY_NONLOCALIZED) == b"ERROR":
            code = result.error_field(field.SQLSTATE).decode()
            cause = self._why_locked(patience) if code == _LOCK_TIMED_OUT else cause
            raise RefusedError(str(self.error(f"refuses: {cause}")), code)
        self.close()
        raise self.error(f"cannot be reached: {cause}")

    def _why_locked(self, patience: float) -> str:
        lockers: Rows = []
        with suppress(RefusedError):  # within a transaction that has failed
            [lockers] = self._exchange("send_query", [_LOCKERS.encode()], patience)
        named = ", ".join(f"process {pid}" + (f" ({name})" if name else "") for pid, name in lockers[:5])
        return f"Pathfold's tables are locked by {named or 'another session'}; end that transaction"


def _driver(url: str) -> Any:
    if not url.startswith(_SCHEMES):
        raise StoreError(f"state: a database is named by a URL of the form {_FORM}")
    try:
        import psycopg.sql
    except ImportError:
        raise StoreError("state: PostgreSQL needs its driver; run pip install 'pathfold[postgres]'") from None
    return psycopg


def _read_url(url: str) -> dict[str, str]:
    """Return a URL's options. No error quotes it, since any part of a wrong one may be part of a password."""
    from psycopg import Error, conninfo, pq

    wrong = f"state: the URL is not of the form {_FORM}"
    rest = url.partition("://")[2]
    if rest.count("@") > 1 or re.search("[/?].*@", rest, re.S):
        raise StoreError(f"{wrong}; in a password or an option, write @ as %40, / as %2F and ? as %3F")
    try:
        options = {key: str(value) for key, value in conninfo.conninfo_to_dict(url).items()}
    except (Error, UnicodeError):
        known = {option.keyword.decode() for option in pq.Conninfo.get_defaults()}
        pairs = filter(None, rest.partition("?")[2].split("&"))
        unknown = [n for n, pair in enumerate(pairs, 1) if unquote(pair.partition("=")[0]) not in known]
        cause = f"its option number {unknown[0]} is not one of libpq's" if unknown else "write % as %25, a space as %20"
        raise StoreError(f"{wrong}; {cause}") from None
    ports = filter(None, options.get("port", "").split(","))
    if not all(re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) < 65536 for port in ports):
        raise StoreError(f"{wrong}; a port must be a number from 1 to 65535")
    if any("password=" in value.lower() for key, value in options.items() if key != "password"):
        raise StoreError(f"{wrong}; options follow a ?, with & between them")
    return options


def _wait(descriptor: int, seconds: float, writing: bool = False) -> None:
    """Return once a socket is ready. Raises TimeoutError."""
    for limit in (seconds, 0.01):  # if this process stood still, the time is up though the answer has come
        if hasattr(select, "poll"):  # eventlet takes it away, and its select has no limit on descriptors
            poller = select.poll()
            poller.register(descriptor, select.POLLIN | select.POLLOUT * writing)
            if poller.poll(1000 * limit):
                return
        elif any(select.select([descriptor], [descriptor] * writing, [], limit)):
            return
    raise TimeoutError(f"it has not answered for {seconds:.1f} s")


def _rows(result: Any) -> Rows:
    value, rows = result.get_value, range(result.ntuples)
    columns = [[(value(row, column) or b"").decode() for row in rows] for column in range(result.nfields)]
    return list(zip(*columns, strict=True))


def _cause(text: str) -> str:
    """Return the gist of libpq's complaint, which has several lines for each host that it tried."""
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith(("\t", "Multiple connection"))]
    gists = (re.sub(r"^- host: .*?hostaddr: \S+: |.*failed: (FATAL: +)?", "", line).strip() for line in lines)
    return "; ".join(dict.fromkeys(gists))[:400]
