"""Work that no call waits for, or not for long.

driver.py        works the engine's queue in turns; searcher.py searches beside the writer
expiry.py        ends requests whose ttl has run out
grace.py         ends closing walks, and the grace of drains
failures.py      follows the switches' reports; refusals.py, the rules and meters that they refuse
launching.py     starts and stops the functions on demand; launcher.py runs the operator's program
lending.py       makes loans
housekeeping.py  lets a learning policy study, keeps garbage collection short, and tries a store that has failed
"""
