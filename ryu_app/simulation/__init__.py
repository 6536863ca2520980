"""Experiments on the admission engine, with no controller around it.

importer     a topology file from another tool's network, which ``formats`` reads
trace        the reader of traces: arrivals and departures
workload     random traces; ``delay_bounds`` draws their bounds on delay
adversary    the traces behind the paper's lower bound
replay       runs one trace through the engine
comparison   measures policies against the fractional optimum; ``report`` writes its tables and plots
sweep        does so over networks, loads and seeds, in a ``job_pool``; ``sweep_report`` adds ``intervals``
"""
