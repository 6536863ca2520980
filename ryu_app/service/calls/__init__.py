"""The calls that change the state.

arrivals.py     POST of a request; updates.py, its PATCH
maintenance.py  drains, reloads by carry_over.py, and rebalance.py
"""
