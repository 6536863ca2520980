"""Finds and judges walks. finder.py puts these together on one ledger.

verdicts.py         the judge of a walk; budget.py bounds the work
product.py          the product network and its lightest path, in ../native/; oracle.py is its public form
paths.py            such a path, and the bans on it
two_way.py          the same with replies on the opposite directions
terms.py            the same within a delay, and with branches to taps
fitting.py          the cheapest walk that fits as a whole; pinning.py keeps a moved request's stops
shares.py           the same for each share of a split; spreading.py breaks their ties
last_resort.py      which of the last-resort links it needs
endings.py          the walks that end as another request's does
protected_search.py the same with a backup, from detour_planner.py
recasting.py        an old walk read as one of a new version
given_walks.py      a walk that a program gives, checked or made from names
failed_searches.py  what a refusal depended on
reasons.py          why a request waits, with delay_reasons.py; shortages.py names what lacks room
columns.py          what a path takes of each resource, for the LP
"""
