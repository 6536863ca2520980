"""The controller's operations, on one engine with one writer. Nothing here knows HTTP or OpenFlow.

service.py      Service: every operation; start here
writer.py       the one thread that changes the state, and commits in groups
probe_records.py  what probes have shown, as it is kept
state.py        a transaction: engine, outages and events; records.py is its form in the store
cold_start.py   fills an engine from the store
leadership.py   who may change the state: the election among several controllers
following.py    keeps a follower's state the same as the record
live_engine.py  the engine with a journal, under the wire's constraints
updates.py      changes a request in place, and gives it its ETag
expiry.py       ends requests whose ttl has run out; deadlines.py keeps them in order
backlog.py      which searches the writer makes itself, and which it leaves
searcher.py     makes those that it leaves, and works out reasons, on a sandbox.py copy of the loads
failures.py     follows the switches' reports of links and nodes
refusals.py     follows the switches' refusals of rules and meters
lending.py      makes loans apart from any call, and takes back those that a switch has no room for
own_policy.py   keeps the faults of a user's policy from stopping the controller
housekeeping.py lets a learning policy study, and keeps garbage collection short
reloading.py    carries requests over to a changed topology
switching.py    what the service asks of the switches
certifier.py    bounds the optimum for a snapshot.py, in the process of certifier_worker.py
views.py        the documents that the API returns; listing.py adds the reasons
protection_events.py  the events that tell of protection lost and regained
events.py       recent events, for clients that follow them or look back
tap_events.py   those of taps that lose their copy, or get it back
caller.py       who is calling, and so what the call may see and ask for
keyring.py      the tokens in force; token_file.py reads them
exceptions.py   the ways in which an operation is refused
runtime.py      threads, and how long work shares the process
"""
