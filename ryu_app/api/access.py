"""Who may call: whoever has a token or, if there are none, anything but another origin's web page."""

from __future__ import annotations

import hmac
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from ipaddress import ip_address
from typing import Any

from ryu_app.api.problems import Problem
from ryu_app.model.errors import InputError, show
from ryu_app.service.access.keyring import Keyring
from ryu_app.service.access.token_file import Token, digest

_ADMIN = Token("admin", "admin")
_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([^:\[\]]+))(?::[0-9]*)?")


@lru_cache(maxsize=64)
def _host_name(authority: str) -> tuple[str, bool]:
    """Return a Host header without its port, and whether that always means this machine."""
    found = _AUTHORITY.fullmatch(authority.lower())
    name = (found[1] or found[2]).removesuffix(".") if found else authority.lower()
    try:
        return name, ip_address(name).is_loopback
    except ValueError:
        return name, name == "localhost"


class Access:
    """``allowed_hosts`` are the names, besides loopback's, under which a controller without tokens may be called.

    ``token`` is an admin's, beside those on the ``keyring``.
    """

    def __init__(
        self, token: str | None = None, allowed_hosts: Iterable[str] = (), keyring: Keyring | None = None
    ) -> None:
        if token and not re.fullmatch(r"\s*[!-~]+\s*", token):
            raise InputError("token", "must be printable ASCII without spaces, to fit in an HTTP header")
        self._admin = digest(token.strip()) if token else None
        self._keyring = keyring or Keyring()
        self._hosts = {_host_name(host)[0] for host in allowed_hosts}

    @property
    def needs_token(self) -> bool:
        """Whether a token or a token file is set."""
        return bool(self._admin or self._keyring.path)

    def check(self, environ: Mapping[str, Any], public: bool) -> Token | None:
        """Return the caller's token, or raise a Problem. What is ``public`` needs none, and may be linked to."""
        if not self.needs_token:
            self._check_host(environ.get("HTTP_HOST"))
            if not public:
                _check_origin(environ)
        elif not public:
            return self._check_token(environ.get("HTTP_AUTHORIZATION", ""))
        return None

    def _check_token(self, header: str) -> Token:
        scheme, _, given = header.partition(" ")
        if scheme.lower() != "bearer":
            cause = "this controller needs its token; send the header 'Authorization: Bearer TOKEN'"
            raise Problem(401, "Authorization", cause, {"WWW-Authenticate": 'Bearer realm="pathfold"'})
        # The file comes first: clients read PATHFOLD_TOKEN too, so a controller may inherit a tenant's by accident.
        if token := self._keyring.tokens.get(hashed := digest(given.strip())):
            return token
        if self._admin and hmac.compare_digest(hashed, self._admin):
            return _ADMIN
        challenge = 'Bearer realm="pathfold", error="invalid_token"'
        raise Problem(401, "Authorization", "the token is wrong", {"WWW-Authenticate": challenge})

    def _check_host(self, host: str | None) -> None:
        """A page whose name has been pointed at loopback is same-origin to the browser; only Host betrays it."""
        if host is not None:
            name, local = _host_name(host)
            if not local and name not in self._hosts:
                cause = f"{show(host)} is not a name of this controller; use 127.0.0.1, or set allowed_hosts or a token"
                raise Problem(403, "Host", cause)


def _check_origin(environ: Mapping[str, Any]) -> None:
    refusal = "a page from another origin may not use this API"
    origin = environ.get("HTTP_ORIGIN")
    if origin is not None:
        scheme, _, authority = origin.lower().partition("://")
        if scheme not in ("http", "https") or authority != environ.get("HTTP_HOST", "").lower():
            if (
                environ.get("HTTP_SEC_FETCH_SITE", "same-origin") == "same-origin"
            ):  # only HTTPS pages and loopback's say
                refusal += (
                    ". If this is its own page behind a proxy, have the proxy pass on the Host header, with its port"
                )
            raise Problem(403, "Origin", f"is {show(origin)}; {refusal}")
    if (site := environ.get("HTTP_SEC_FETCH_SITE", "none")) not in ("none", "same-origin"):
        raise Problem(403, "Sec-Fetch-Site", f"is {show(site)}; {refusal}")
