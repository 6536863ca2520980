"""path_lp.py finds OPT_f; bounds.py gives quicker bounds on it."""
