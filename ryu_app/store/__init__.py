"""The state on disk: settings, requests and events, as rows of text. docs/state.md describes the format.

base.py      what the controller needs of any store
sqlite.py    the store as one SQLite file
tables.py    that file's tables, and reading and writing their rows
format_1.py  rows of format 1, turned into today's
"""
