"""Who is served, and how. Nothing here knows Ryu, HTTP, disks or clocks. The public names are those of ``ryu_app``.

algorithm.py        the paper's Algorithm 1; start here
engine.py           Engine: the algorithm as the library offers it
entry.py            Entry, Change, Reason and Allocation: what the engine records
standby.py          the set L, in the order of retry
ledger.py           the load and unit price of each resource
policies.py         unit prices and retry orders; adaptive.py and price_estimator.py learn prices
place_first.py      the baseline policy that chooses servers before routes
oracle.py           the product network, its lightest path and the fold; the C sources are in native/
fitting.py          the cheapest realization that fits as a whole, within a budget.py
terms.py            searches within a delay and with branches to taps; delay_reasons.py words their failure
taps.py             keeping accepted requests' taps supplied
protected_search.py the same with a backup, whose detours come from detour_planner.py
spare_room.py       the room that is set aside for backups, and shared between them
protection.py       protected requests after a cut: onto their detours, then protected again
constraints.py      how the wire vetoes a realization
quotas.py           what each tenant holds, and may hold
pinning.py          keeping a rerouted request's hosts and function instances
updating.py         a realization for a new version of an active request; recasting.py fits its old walk to it
failed_searches.py  what a failed search depended on, so that it is not repeated in vain
loans.py            the loans of idle capacity, and which give way; lender.py chooses who gets one
outages.py          what is down or drained
instances.py        the function instances that are not up; skipping.py leads past them, for fail_open
reasons.py          why a request waits
conditions.py       which of the theorem's conditions are broken
optimum.py          OPT_f, with columns.py; bounds.py gives quicker bounds on it
exact_sum.py        totals that do not drift
"""
