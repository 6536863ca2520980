"""The tables in PostgreSQL, and the statements that read and write them. docs/state.md describes the format."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ryu_app.store.base import EVENT_HISTORY, FORMAT_VERSION, Batch, Contents, dumps
from ryu_app.store.pg_connection import Connection, Rows

COMMIT_HISTORY = 10_000  # a follower that is further behind reads everything
LOCK_SPACE, LEADER_LOCK, SCHEMA_LOCK = int.from_bytes(b"PFLD"), 1, 2
PATIENCE = 60.0  # seconds, for reading or writing everything
# The clock keeps epochs rising when a restore or a promoted replica has taken the stored one back.
NEXT_EPOCH = "greatest(epoch + 1, floor(extract(epoch FROM clock_timestamp()) * 1000))"

_EXISTS = "SELECT FROM pg_tables WHERE schemaname = 'pathfold' AND tablename = 'head'"
_CREATE = f"""
SELECT pg_advisory_xact_lock({LOCK_SPACE}, {SCHEMA_LOCK});
DO $$ BEGIN IF NOT EXISTS ({_EXISTS}) THEN
    IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'pathfold') THEN CREATE SCHEMA pathfold; END IF;
    CREATE TABLE pathfold.head (
        format integer PRIMARY KEY, epoch numeric NOT NULL, leader text NOT NULL, commit bigint NOT NULL);
    CREATE TABLE pathfold.commits (
        number bigint PRIMARY KEY, epoch numeric NOT NULL, settings text[] NOT NULL, requests bigint[] NOT NULL);
    CREATE TABLE pathfold.settings (key text PRIMARY KEY, value text NOT NULL);
    CREATE TABLE pathfold.requests (seq bigint PRIMARY KEY, document text NOT NULL, standing text NOT NULL);
    CREATE TABLE pathfold.events (id bigint PRIMARY KEY, body text NOT NULL);
    INSERT INTO pathfold.head VALUES ({FORMAT_VERSION}, 0, '', 0);
    INSERT INTO pathfold.commits VALUES (0, 0, '{{}}', '{{}}');
END IF; END $$
"""
# One statement, so one round trip. All else hangs on the row of ``head``, which only the leader's epoch gets.
PREPARE_WRITE = f"""
PREPARE write (numeric, bigint, json, bigint[], json, json, bigint[], bigint[], json, bigint, bigint) AS
WITH fence AS (
    UPDATE pathfold.head SET commit = commit + 1 WHERE epoch = $1 AND commit = $2 RETURNING commit
), new_settings AS (
    INSERT INTO pathfold.settings SELECT each.* FROM fence, json_each_text($3) each
    ON CONFLICT (key) DO UPDATE SET value = excluded.value
), new_requests AS (
    INSERT INTO pathfold.requests
    SELECT each.* FROM fence, ROWS FROM (unnest($4), json_array_elements_text($5), json_array_elements_text($6)) each
    ON CONFLICT (seq) DO UPDATE SET document = excluded.document, standing = excluded.standing
), departed AS (
    DELETE FROM pathfold.requests WHERE seq = ANY ($7) AND EXISTS (SELECT FROM fence)
), new_events AS (
    INSERT INTO pathfold.events SELECT each.* FROM fence, ROWS FROM (unnest($8), json_array_elements_text($9)) each
), old_events AS (
    DELETE FROM pathfold.events WHERE id > $10 AND id <= $11 AND EXISTS (SELECT FROM fence)
), old_commit AS (
    DELETE FROM pathfold.commits WHERE number = $2 - {COMMIT_HISTORY} AND EXISTS (SELECT FROM fence)
)
INSERT INTO pathfold.commits SELECT commit, $1, ARRAY(SELECT json_object_keys($3)), $4 || $7 FROM fence RETURNING number
"""
_SNAPSHOT = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ;"


class Position(NamedTuple):
    """A point in the record's history. Two histories that have parted differ in their epochs."""

    commit: int = 0
    epoch: int = 0  # under which that commit was made
    last_event: int = 0


class Head(NamedTuple):
    """The record's newest state. ``continues`` says that it is a known continuation of a given position."""

    epoch: int
    leader: str
    position: Position
    continues: bool


class News(NamedTuple):
    """What has changed since a position, up to ``position``. If it is ``whole``, ``rows`` replace all."""

    rows: Contents
    departed: Sequence[int]
    whole: bool
    position: Position


def exists(db: Connection) -> bool:
    """Return whether the tables are there. Raises StoreError if they have a newer format."""
    if not db.run(f"SELECT 1 WHERE EXISTS ({_EXISTS})", PATIENCE)[0]:
        return False
    _check_format(db, db.run("SELECT format FROM pathfold.head", PATIENCE)[0])
    return True


def create(db: Connection) -> None:
    """Make the tables, unless they are there."""
    if not exists(db):
        db.run(_CREATE, PATIENCE)


def read_head(db: Connection, since: Position, patience: float) -> Head:
    """Return the head, as seen from a position."""
    return _head(db, db.run(_head_query(since), patience)[0], since)


def read_all(db: Connection) -> News:
    """Return everything."""
    head, *rows = db.run(
        f"""{_SNAPSHOT} {_head_query(Position())};
        SELECT key, value FROM pathfold.settings;
        SELECT seq, document, standing FROM pathfold.requests ORDER BY seq;
        SELECT id, body FROM pathfold.events ORDER BY id""",
        PATIENCE,
    )
    return News(_contents(*rows), [], True, _head(db, head, Position()).position)


def read_news(db: Connection, since: Position, patience: float) -> News:
    """Return the rows that have changed since a position; everything, if the record has not come by that way."""
    later = f"FROM pathfold.commits WHERE number > {since.commit:d}"
    head, changed, *rows = db.run(
        f"""{_SNAPSHOT} {_head_query(since)};
        SELECT DISTINCT unnest(requests) {later};
        SELECT key, value FROM pathfold.settings WHERE key = ANY (ARRAY(SELECT unnest(settings) {later}));
        SELECT seq, document, standing FROM pathfold.requests
            WHERE seq = ANY (ARRAY(SELECT unnest(requests) {later})) ORDER BY seq;
        SELECT id, body FROM pathfold.events WHERE id > {since.last_event:d} ORDER BY id""",
        patience,
    )
    now, contents = _head(db, head, since), _contents(*rows)
    if not now.continues:
        return read_all(db)
    departed = {int(seq) for (seq,) in changed} - {row[0] for row in contents.requests}
    return News(contents, sorted(departed), False, now.position)


def values_to_write(batch: Batch, epoch: int, at: Position) -> list[str]:
    """Return the values for the prepared statement ``write``. It returns no row if the record is not ``at`` that."""
    seqs, documents, standings = zip(*batch.requests, strict=True) if batch.requests else ((), (), ())
    ids, bodies = zip(*batch.events[-EVENT_HISTORY:], strict=True) if batch.events else ((), ())
    return [
        *(str(epoch), str(at.commit), dumps(dict(batch.settings))),
        *(_array(seqs), dumps(documents), dumps(standings), _array(set(batch.departed).difference(seqs))),
        *(_array(ids), dumps(bodies)),
        *(str(at.last_event - EVENT_HISTORY), str((ids[-1] if ids else at.last_event) - EVENT_HISTORY)),
    ]


def replace_all(db: Connection, contents: Contents) -> None:
    """Replace everything in one transaction, under a new epoch. Raises StoreError if a controller leads."""
    create(db)
    if db.run(f"SELECT pg_try_advisory_lock({LOCK_SPACE}, {LEADER_LOCK})", PATIENCE)[0] != [("t",)]:
        raise db.error("is in use by a running controller; stop all of them first")
    emptied = " ".join(f"DELETE FROM pathfold.{table};" for table in ("commits", "settings", "requests", "events"))
    [[(epoch, commit)]] = db.run(
        f"""{PREPARE_WRITE}; BEGIN; {emptied}
        UPDATE pathfold.head SET epoch = {NEXT_EPOCH}, leader = '' RETURNING epoch, commit""",
        PATIENCE,
    )
    batch = Batch(contents.settings, contents.requests, [], contents.events)
    db.run_prepared("write", values_to_write(batch, int(epoch), Position(int(commit))), PATIENCE)
    db.run("COMMIT", PATIENCE)


def _head_query(since: Position) -> str:
    return f"""SELECT format, epoch, leader, commit,
        (SELECT epoch FROM pathfold.commits WHERE number = commit), (SELECT coalesce(max(id), 0) FROM pathfold.events),
        (SELECT epoch FROM pathfold.commits WHERE number = {since.commit:d}) FROM pathfold.head"""


def _head(db: Connection, rows: Rows, since: Position) -> Head:
    _check_format(db, rows)
    _, epoch, leader, commit, its_epoch, last_event, epoch_then = rows[0]
    position = Position(int(commit), int(its_epoch or 0), int(last_event))
    return Head(int(epoch), leader, position, epoch_then == str(since.epoch) or position == since)


def _check_format(db: Connection, rows: Rows) -> None:
    if len(rows) != 1:
        raise db.error("is damaged (pathfold.head must have one row); drop the schema pathfold, and restore a backup")
    if (version := int(rows[0][0])) > FORMAT_VERSION:
        raise db.error(f"has format {version}, newer than this Pathfold's {FORMAT_VERSION}; upgrade Pathfold")


def _contents(settings: Rows, requests: Rows, events: Rows) -> Contents:
    return Contents(
        dict(settings),
        [(int(seq), document, standing) for seq, document, standing in requests],
        [(int(number), body) for number, body in events],
    )


def _array(numbers: Sequence[int] | set[int]) -> str:
    return f"{{{','.join(map(str, numbers))}}}"
