"""Makes the exchange of loans, which needs many waiting requests and saved credit, common in a small test."""

from ryu_app.admission.lending import lender, prices


def exchange_eagerly(monkeypatch):
    """Have every applicant try an exchange that need not gain. Return a list that gets the ids of those recalled."""
    recalled, exchange = [], lender.Lender._exchange

    def noting(self, entry):
        recalled.extend(losers := exchange(self, entry))
        return losers

    monkeypatch.setattr(lender.Lender, "_exchange", noting)
    monkeypatch.setattr(lender, "_FEW", 0)
    monkeypatch.setattr(lender, "_DESERVING", 0)
    monkeypatch.setattr(lender, "_TOLL", 0)
    monkeypatch.setattr(prices, "_TOP", 0)
    monkeypatch.setattr(prices, "_RECALLS", 5)
    monkeypatch.setattr(prices.LoanPrices, "gain", lambda *_: float("inf"))
    return recalled
