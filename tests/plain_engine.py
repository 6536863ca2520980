"""The paper's retry, taken literally: every waiting request goes to the oracle."""

from ryu_app import Engine


class PlainEngine(Engine):
    def _worth_trying(self, displaced_only):
        return [entry for entry in self.standby if entry.displaced or not displaced_only]

    def _make_failures(self):
        failures = super()._make_failures()
        failures.failed = lambda entry, fit, budget: None
        return failures
