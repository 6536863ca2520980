"""The controller's operations, on one engine with one writer. Nothing here knows HTTP or OpenFlow.

service.py     Service: every operation; start here
switching.py   what the service asks of the switches
runtime.py     threads, and how long work shares the process
exceptions.py  the ways in which an operation is refused

state/         the transaction, its writer and its events
calls/         arrivals, updates, drains and reloads
background/    the threads: the queue's driver, expiry, failures and loans
views/         the documents that the API returns
records/       the state's form in the store
access/        tokens and tenants
cluster/       leading and following
bound/         the live upper bound
"""
