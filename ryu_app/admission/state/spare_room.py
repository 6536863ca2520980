"""The room that is set aside for backups. Only one link is cut at a time, so backups for different cuts share it."""

from __future__ import annotations

from collections.abc import Iterable


class SpareRoom:
    """For each resource, what each cut would put on it, in the ledger's units. ``peak`` has the most of those."""

    def __init__(self) -> None:
        self.by_cut: dict[int, dict[str, int]] = {}  # the inner ones are replaced, never changed, so copies share them
        self.peak: dict[int, int] = {}

    def copy(self) -> SpareRoom:
        """Return one that can be changed apart from this."""
        other = SpareRoom()
        other.by_cut, other.peak = dict(self.by_cut), dict(self.peak)
        return other

    def idle(self, resource: int, cut: str) -> int:
        """Return how much of what is set aside on a resource a cut would leave unused."""
        return self.peak[resource] - self.by_cut[resource].get(cut, 0) if resource in self.peak else 0

    def growth(self, uses: Iterable[tuple[str, int, int]]) -> dict[int, int]:
        """Return how much more each resource would have set aside with these (cut, resource, units)."""
        return {r: max(cuts.values(), default=0) - self.peak.get(r, 0) for r, cuts in self._after(uses).items()}

    def add(self, uses: Iterable[tuple[str, int, int]]) -> dict[int, int]:
        """Take on these uses, or with negative units give them up. Return as ``growth`` does."""
        grown = {}
        for resource, cuts in self._after(uses).items():
            grown[resource] = (peak := max(cuts.values(), default=0)) - self.peak.pop(resource, 0)
            self.by_cut.pop(resource, None)
            if cuts:
                self.by_cut[resource], self.peak[resource] = cuts, peak
        return grown

    def _after(self, uses: Iterable[tuple[str, int, int]]) -> dict[int, dict[str, int]]:
        after: dict[int, dict[str, int]] = {}
        for cut, resource, units in uses:
            if (cuts := after.get(resource)) is None:
                after[resource] = cuts = dict(self.by_cut.get(resource, ()))
            if total := cuts.pop(cut, 0) + units:
                cuts[cut] = total
        return after
