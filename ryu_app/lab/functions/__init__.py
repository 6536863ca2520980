"""The lab's functions: their options, the kernel's part of each, and their counters."""

from ryu_app.lab.functions.options import check_buildable, check_functions, near_misses

__all__ = ["check_buildable", "check_functions", "near_misses"]
