"""The tokens that are in force on this controller."""

from __future__ import annotations

from collections.abc import Mapping

from ryu_app.admission.quotas import Quota
from ryu_app.model.errors import reading
from ryu_app.model.network import Network
from ryu_app.service.token_file import Token, check_hosts, load_tokens


class Keyring:
    """The tokens of the file at ``path``, by hash, as last adopted. Without a path there are none, and no quotas.

    Raises InputError for a bad file. Any thread may read it.
    """

    def __init__(self, path: str | None = None) -> None:
        self.path = path
        self.tokens: Mapping[str, Token] = {}
        self._quotas: Mapping[str, Quota] | None = None
        self.adopt(self.read())

    def quotas(self) -> Mapping[str, Quota] | None:
        """Return each tenant's quota; None without a file."""
        return self._quotas

    def read(self) -> Mapping[str, Token]:
        """Return what the file holds now, and change nothing. Raises InputError."""
        return load_tokens(self.path) if self.path else {}

    def checked(self, network: Network, tokens: Mapping[str, Token] | None = None) -> Network:
        """Return a network if it has every host of these tokens, or of those in force. Raises InputError."""
        with reading(self.path or ""):
            check_hosts(self.tokens if tokens is None else tokens, network)
        return network

    def adopt(self, tokens: Mapping[str, Token]) -> bool:
        """Put what ``read`` returned in force. Return whether that changed anything."""
        if self.path:
            self._quotas = {token.name: token.quota for token in tokens.values() if token.quota}
        changed, self.tokens = tokens != self.tokens, tokens
        return changed
