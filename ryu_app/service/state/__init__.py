"""The controller's state.

state.py          a transaction, which the one thread of writer.py changes and commits
recorder.py       its writes to the store, and why they fail
live_engine.py    the engine under the wire's constraints; directory.py and deadlines.py index it
own_policy.py     keeps the faults of a user's policy from stopping the controller
announcements.py  the events that follow from each cause; events.py keeps them, and event_logger.py logs them
"""
