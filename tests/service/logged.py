"""The check that the log agrees with the recorded events."""

import re
from collections import Counter

WORDS = {"down": "is down", "up": "is up", "undrained": "is no longer drained", "displaced": "is displaced"}
WORDS |= dict.fromkeys(("drained", "grace_ended"), "is drained")
LINE = re.compile(rf"\w+ \S+ ({'|'.join(WORDS.values())}).* \(event (\d+)\)")


def check_log(caplog, events):
    """Each failure, recovery, drain and displacement has one line. No dry run or failed commit has any."""
    lines = Counter((int(found[2]), found[1]) for found in map(LINE.fullmatch, caplog.messages) if found)
    assert lines == Counter((event["id"], WORDS[event["type"]]) for event in events if event["type"] in WORDS)
