"""Unit prices.

policy.py       Policy, and the paper's prices; checks.py holds its hooks to their promises
naming.py       the names of our policies, keyword arguments, and the seed
adaptive.py     prices that price_estimator.py learns
place_first.py  the baseline that chooses servers before routes
"""
