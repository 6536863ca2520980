"""What to say of a word that is no command: the command that was probably meant."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

from ryu_app.model.errors import show

# What to type, and the words that other tools use for it.
_SYNONYMS = {
    "submit": "add create new apply send post put request install provision push",
    "update": "patch change edit modify set resize scale alter",
    "update --ttl": "renew extend heartbeat",
    "leave": "delete del rm remove cancel end withdraw depart release drop destroy terminate uninstall",
    "list": "ls ps requests queue standby",
    "show": "get describe inspect view cat details counters",
    "trace": "traceroute path route flows rules dump-flows",
    "status": "info health stat stats state summary switches",
    "network": "topology topo links nodes hosts servers net top load prices",
    "watch": "events log logs tail follow monitor",
    "history": "audit past",
    "token": "tokens key user useradd tenant",
    "token --revoke": "revoke",
    "whoami": "role quota quotas login",
    "drain": "cordon disable evacuate maintenance",
    "undrain": "uncordon enable resume",
    "rebalance": "balance optimize reoptimize reroute revert failback",
    "reload": "refresh reread reconfigure restart",
    "serve": "run start server controller daemon",
    "check": "validate lint verify test",
    "examples": "init samples",
    "simulate": "sim replay",
    "compare": "benchmark diff",
    "generate": "gen",
    "import": "convert",
    "doctor": "diagnose",
    "backup": "save dump snapshot export",
    "restore": "recover",
    "submit --dry-run": "quote dry-run plan",
    "lab up": "up mininet",
    "lab cut": "cut fail kill",
    "lab exec": "exec ping shell",
    "--help": "help usage",
    "--version": "version",
}


def unknown_command(word: str, commands: Iterable[str]) -> str:
    """Say that a word is no command, and name the one with that meaning or with nearly that spelling.

    >>> unknown_command("remov", ["leave", "reload"])
    "unknown command 'remov'; did you mean 'leave'?"
    """
    meanings = {synonym: meant for meant, synonyms in _SYNONYMS.items() for synonym in synonyms.split()}
    meanings |= {command: command for command in commands}
    close = difflib.get_close_matches(word[:40].casefold(), meanings, n=1, cutoff=0.7)
    advice = f"did you mean {meanings[close[0]]!r}?" if close else "'pathfold --help' lists them"
    return f"unknown command {show(word)}; {advice}"
