"""Loans of idle capacity to the requests that wait.

loans.py    the loans, and which of them give way when their room is needed
prices.py   what idle capacity is worth, and what a recall costs
lender.py   who gets a loan, on idle capacity or in exchange for others
"""
