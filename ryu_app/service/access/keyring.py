"""The tokens that are in force on this controller."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.quotas import Quota
from ryu_app.model.errors import InputError, reading, show
from ryu_app.model.network import Network
from ryu_app.service.access.token_file import Token, Tokens, check_hosts, load_tokens


def quotas_of(tokens: Mapping[str, Token]) -> dict[str, Quota]:
    """Return each tenant's quota."""
    return {token.name: token.quota for token in tokens.values() if token.quota}


class Keyring:
    """The tokens of the file at ``path``, by hash, as last adopted. Without a path there are none, and no quotas.

    Raises InputError for a bad file. Any thread may read it.
    """

    def __init__(self, path: str | None = None) -> None:
        self.path = path
        self.tokens: Mapping[str, Token] = {}
        self._quotas: Mapping[str, Quota] | None = None
        self.adopt(tokens := self.read())
        self.warnings = [f"{path}: {warning}" for warning in tokens.warnings]  # about the file as it was at the start

    def quotas(self) -> Mapping[str, Quota] | None:
        """Return each tenant's quota; None without a file."""
        return self._quotas

    def honours(self, token: Token | None) -> bool:
        """Return whether a token that was let in earlier would still be, under the same name and role."""
        if not (token and token.sha256):
            return True
        now = self.tokens.get(token.sha256)
        return now is not None and (now.name, now.role) == (token.name, token.role)

    def read(self) -> Tokens:
        """Return what the file holds now, and change nothing. Raises InputError."""
        return load_tokens(self.path) if self.path else Tokens()

    def check(self, tokens: Mapping[str, Token], network: Network, entries: Iterable[Entry]) -> None:
        """Raise InputError if a tenant has a host that the network lacks, or another's request has its kind of id."""
        tenants = {token.tenant for token in tokens.values() if token.tenant}
        with reading(self.path or ""):
            check_hosts(tokens, network)
            if not tenants:
                return
            for entry in entries:
                owner, slash, _ = entry.id.partition("/")
                if slash and owner in tenants and not entry.request.tenant:
                    cause = f"the request {show(entry.id)} has no tenant, but would pass for one of {show(owner)}"
                    raise InputError("tokens", f"{cause}; end it first, or give the tenant another name")

    def adopt(self, tokens: Mapping[str, Token]) -> bool:
        """Put what ``read`` returned in force. Return whether that changed anything."""
        if self.path:
            self._quotas = quotas_of(tokens)
        changed, self.tokens = tokens != self.tokens, tokens
        return changed
