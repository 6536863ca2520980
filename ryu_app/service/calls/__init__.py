"""The calls that change the state.

arrivals.py     POST of a request; updates.py, its PATCH and PUT
applying.py     PUT of a list of requests
checks.py       what all those check
previews.py     the copy of the engine that a dry run changes
maintenance.py  drains, reloads by carry_over.py, and rebalance.py
"""
