"""The state on disk: settings, requests and events, as rows of text. docs/state.md describes the format.

base.py        what the controller needs of any store
sqlite.py      the store as one SQLite file
state_file.py  locking and reading such a file, and naming what is wrong with it
tables.py      its tables, and reading and writing their rows
wal.py         whether the write-ahead log beside a file is that file's own
format_1.py    rows of format 1, turned into today's
postgres.py    the store in PostgreSQL, which several controllers share: following it, the lock, the lease
pg_tables.py   its tables, and the statements that read and write them
pg_connection.py  its URL, and a connection with time limits
copies.py      backup and restore
"""
