"""The form of the controller's log lines, which is the same under every manager."""

from __future__ import annotations

import logging
from datetime import datetime

from ryu_app.model.errors import printable


class _TimedLines(logging.Formatter):
    """Starts a record with its time and level. Further lines are indented, so that no text can pass for a record."""

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="milliseconds")
        lines = map(printable, super().format(record).split("\n"))
        return f"{moment} {record.levelname} " + "\n    ".join(lines)


def add_times() -> None:
    """Give that form to the handlers that have none. Those of ``--log-config-file`` keep their own."""
    for handler in logging.getLogger().handlers:
        if handler.formatter is None:
            handler.setFormatter(_TimedLines())
