"""What the engine knows.

book.py        the entries, and ``replace``, the one operation that changes them; causes.py says why it did
entry.py       a request with its claim and placements
ledger.py      each resource's load and price; spare_room.py has what backups share
outages.py     what is down or drained; instances.py and skipping.py, what that leaves of a pr-graph
constraints.py how the wire vetoes a walk; quotas.py, how a tenant's quota does
line.py        entries sorted by a retry_order.py
conditions.py  which of the theorem's conditions are broken
exact_sum.py   totals that do not drift
"""
