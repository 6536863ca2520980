"""The lab's functions: their options, the kernel's part of each, and their counters.

options    which lab function runs, and what it may be told
middlebox  one function at work on one server
kernel     its bridge or routes, and its nftables rules
"""

from ryu_app.lab.functions.options import check_buildable, check_functions, near_misses

__all__ = ["check_buildable", "check_functions", "near_misses"]
