"""Who is served, and how. Nothing here knows Ryu, HTTP, disks or clocks. The public names are those of ``ryu_app``.

algorithm.py  the paper's Algorithm 1; start here
queue.py      the one queue that makes good whatever a request lacks, and its order
tasks.py      one search for one request, and the placing of what it finds
standby.py    the set L, and who in it is worth a search
choosing.py   the same search for a policy that chooses its walks itself
claims.py     claims with no placement, whose packets are dropped
updating.py   the task for a new version of a request; bulk_change.py, many ends, updates and arrivals as one
engine.py     Engine: all of it as the library offers it

state/        the book of requests, and what is counted from it. It imports none of the others
search/       the oracle, and the judge of a walk. It changes nothing
repair/       what failures and drains ask for: moves, backups, taps and skipped functions
lending/      loans of idle capacity
policies/     unit prices
optimum/      OPT_f
"""
