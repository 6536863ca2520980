"""All that searches one ledger."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from ryu_app.admission.search.product import ProductSearch
from ryu_app.admission.search.reasons import Explainer
from ryu_app.admission.search.shares import ShareFitter
from ryu_app.admission.search.verdicts import Judge, Verdict
from ryu_app.admission.state.constraints import Constraints
from ryu_app.admission.state.entry import Reason
from ryu_app.admission.state.ledger import Ledger
from ryu_app.model.network import Network
from ryu_app.model.request import Request


class Finder:
    """For one thread at a time. The engine has one on its ledger; the controller has more, on copies of that.

    ``narrow`` is the policy's: it returns what may be searched for a request, or None if the request is to wait.
    ``choose`` is set if the policy chooses the walks itself. It then stands in for ``fitter.fit``.
    """

    def __init__(
        self,
        network: Network,
        ledger: Ledger,
        constraints: Constraints,
        narrow: Callable[[Request], Request | None] = lambda request: request,
    ) -> None:
        self.network = network
        self.ledger = ledger
        self.narrow = narrow
        self.choose: Callable[..., Verdict] | None = None
        self.product = ProductSearch.under(network, ledger)
        self.judge = Judge(network, ledger, constraints)
        self.fitter = ShareFitter(self.product, self.judge)

    def __getstate__(self) -> dict[str, object]:
        """What explains keeps only scratch space, so a copy makes its own."""
        return {name: value for name, value in vars(self).items() if name != "explain"}

    @cached_property
    def explain(self) -> Callable[..., Reason]:
        """See ``Explainer.explain``."""
        return Explainer(self.product, self.ledger, self.fitter).explain
