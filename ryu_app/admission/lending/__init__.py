"""loans.py has the loans, and recalls them; lender.py chooses who gets one."""
