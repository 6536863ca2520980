"""Unit prices, and the baselines that place requests in other ways.

policy.py       Policy, and the paper's prices; checks.py holds its hooks to their promises
naming.py       the names of our policies, keyword arguments, and the seed
adaptive.py     prices that price_estimator.py learns
place_first.py  the baseline that chooses servers before routes
least_loaded.py the baseline that takes the emptiest servers
integer_program.py  the baseline that solves an integer program for each request
"""
