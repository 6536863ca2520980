"""The paper's retry, taken literally: every waiting request goes to the oracle."""

from ryu_app import Engine


class PlainEngine(Engine):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.queue.standby._prefilter = lambda start, stop: start
        self.queue.standby.standing = lambda entry: None
