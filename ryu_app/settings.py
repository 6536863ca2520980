"""The controller's settings: the manager's flags, a ``[pathfold]`` section, and ``PATHFOLD_*`` variables."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ryu_app.model.errors import InputError, show, unknown

LOOPBACK = "127.0.0.1"
OPENFLOW_PORT, OLD_OPENFLOW_PORT = 6653, 6633
KEYS = (
    *("topology", "state", "rest_host", "rest_port", "token", "tls_cert", "tls_key", "allowed_hosts"),
    *("no_switches", "force", "audit_interval", "policy", "tokens"),
    *("advertise", "leader_timeout", "launcher", "launcher_timeout"),
)
_YES, _NO = ("1", "true", "yes", "on"), ("", "0", "false", "no", "off")


@dataclass(frozen=True)
class Settings:
    """docs/deploying.md describes each."""

    topology: str
    state: str = field(repr=False)  # a URL may hold a password
    host: str
    port: int
    token: str | None = field(repr=False)
    tls_cert: str | None
    tls_key: str | None
    allowed_hosts: tuple[str, ...]
    openflow_host: str
    openflow_port: int
    old_openflow_port: bool  # no port was given, so it listens on OLD_OPENFLOW_PORT too
    openflow_cert: str | None
    openflow_key: str | None
    openflow_ca: str | None
    no_switches: bool
    force: bool
    audit_interval: float | None
    policy: str | None
    tokens: str | None
    advertise: str | None
    leader_timeout: float | None
    launcher: str | None
    launcher_timeout: float | None


def variable(key: str) -> str:
    """Return the environment variable for a key of the ``[pathfold]`` section."""
    return f"PATHFOLD_{key.upper()}"


def read_settings(cfg: Any, environment: Mapping[str, str] = os.environ, wsapi_taken: bool = False) -> Settings:
    """Return the settings in a framework's ``cfg`` module. A variable wins over the file. Raises InputError.

    ``wsapi_taken`` says that the manager will serve another app on ``--wsapi-port``.
    """
    conf = cfg.CONF
    for key in ("wsapi_host", "ofp_listen_host"):
        conf.set_default(key, LOOPBACK)
    stated = _section(conf)
    given = {key: (environment.get(variable(key)) or stated.get(key, "")).strip() for key in KEYS}
    if not given["topology"]:
        raise InputError("topology", "is not set; set PATHFOLD_TOPOLOGY, or topology under [pathfold] in --config-file")
    if "://" in given["topology"]:  # it is not shown, since it may hold a password
        raise InputError("topology", "must be a file, not a URL; a database's URL goes in --state")
    if bool(conf.ctl_cert) != bool(conf.ctl_privkey) or (conf.ca_certs and not conf.ctl_cert):
        raise InputError("OpenFlow TLS", "needs both a certificate and its private key")
    flags = conf.ofp_ssl_listen_port if conf.ctl_cert else None, conf.ofp_tcp_listen_port
    openflow_ports = [number for number in flags if number is not None]
    port = _port("rest_port", given["rest_port"]) if given["rest_port"] else _port("wsapi-port", conf.wsapi_port)
    host = given["rest_host"] or conf.wsapi_host or LOOPBACK
    if wsapi_taken and port and port == conf.wsapi_port and not _apart(host, conf.wsapi_host):
        cure = "give Pathfold another with PATHFOLD_REST_PORT, or rest_port under [pathfold] in --config-file"
        raise InputError("rest_port", f"another app serves its REST API on --wsapi-port {port}; {cure}")
    return Settings(
        topology=given["topology"],
        state=given["state"] or default_state(given["topology"], port, environment),
        host=host,
        port=port,
        token=given["token"] or None,
        tls_cert=given["tls_cert"] or None,
        tls_key=given["tls_key"] or None,
        allowed_hosts=tuple(given["allowed_hosts"].replace(",", " ").split()),
        openflow_host=conf.ofp_listen_host or LOOPBACK,
        openflow_port=_port("ofp-tcp-listen-port", openflow_ports[0]) if openflow_ports else OPENFLOW_PORT,
        old_openflow_port=not openflow_ports,
        openflow_cert=conf.ctl_cert,
        openflow_key=conf.ctl_privkey,
        openflow_ca=conf.ca_certs,
        no_switches=_flag("no_switches", given["no_switches"]),
        force=_flag("force", given["force"]),
        audit_interval=_seconds("audit_interval", given["audit_interval"]) if given["audit_interval"] else None,
        policy=given["policy"] or None,
        tokens=given["tokens"] or None,
        advertise=_url("advertise", given["advertise"]) if given["advertise"] else None,
        leader_timeout=_seconds("leader_timeout", given["leader_timeout"], 0.5) if given["leader_timeout"] else None,
        launcher=given["launcher"] or None,
        launcher_timeout=_seconds("launcher_timeout", given["launcher_timeout"]) if given["launcher_timeout"] else None,
    )


def default_state(topology: str, port: int, environment: Mapping[str, str]) -> str:
    """Return the state file of a controller that names none. Each topology file and REST port has its own."""
    path = Path(os.path.abspath(topology))
    home = Path(environment.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    return str(home / "pathfold" / f"{path.stem}-{hashlib.sha256(bytes(path)).hexdigest()[:8]}-{port}.db")


def _section(conf: Any) -> dict[str, str]:
    """Return the section's values as written: oslo.config would skip a misspelt key, and expand a token's ``$``."""
    found = {}
    for sections in conf._namespace._normalized:
        for key, values in sections.get("pathfold", {}).items():
            name = key.lower().replace("-", "_")
            if name not in KEYS:
                raise InputError("[pathfold]", unknown("key", key, KEYS))
            if len(values) > 1:
                raise InputError(f"[pathfold] {key}", "is given twice")
            found[name] = values[0]
    return found


def _port(name: str, value: int | str) -> int:
    if not re.fullmatch("[0-9]{1,5}", str(value)) or int(value) > 65535:
        raise InputError(name, f"must be from 0 to 65535, not {show(value)}")
    return int(value)


def _apart(one: str, other: str) -> bool:
    """Return whether two listeners on these addresses can have the same port."""
    return one != other and not {one, other} & {"", "0.0.0.0", "::", "localhost"}


def _flag(key: str, text: str) -> bool:
    if text.lower() not in _YES + _NO:
        raise InputError(key, f"must be true or false, not {show(text)}")
    return text.lower() in _YES


def _url(key: str, text: str) -> str:
    form = r"https?://([\w.-]+|\[[0-9a-fA-F:.]+\])(:[0-9]+)?(/[\w./~%-]*)?"
    with suppress(ValueError):  # of a wrong port or IPv6 address
        if len(text) <= 300 and re.fullmatch(form, text, re.ASCII) and urlsplit(text).port != 0:
            return text.rstrip("/")
    raise InputError(key, "must be a URL such as http://192.0.2.10:8080, with no user, password or query")


def _seconds(key: str, text: str, least: float = 0.1) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = 0
    if not least <= seconds <= 86400:
        raise InputError(key, f"must be from {least} to 86400 seconds, not {show(text)}")
    return seconds
