"""Experiments on the admission engine, with no controller around it.

The public functions:
    importer           a topology document from another tool's network, which ``formats`` reads
    generation         a trace: random from ``workload`` and ``delay_bounds``, or the lower bound's from ``adversary``
    comparison         policies on one trace; ``report`` writes its files
Larger studies:
    sweep              comparisons over networks, axes and seeds, in a ``job_pool``
    sweep_report       its files and tables; ``sweep_plots`` draws them, with ``intervals``
    paper              the guarantee and the lower bound, measured; ``paper_report`` draws them
One run:
    trace              the reader of traces
    contenders         starts a policy by its name, and labels it
    replay             feeds a trace to the engine, with a queue or without
    measuring          records a replay; ``metrics`` is the one list of what is worked out from that
    optimum_over_time  OPT_f at moments of a trace
    theorem            whether the guarantee covers a trace
Shared:
    options            the parsers of the options
    files, plots       reading a topology; writing tables and plots
"""
