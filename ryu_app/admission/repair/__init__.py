"""What a served request can lose, and how it gets that back. needs.py has what these share.

rerouting.py   a walk, or a function that it skips
protection.py  a backup
taps.py        a tap's copy
lost_shares.py a share of a split
grace.py       its open connections, which a closing walk keeps
rebalancing.py the walk that it would be given now
"""
