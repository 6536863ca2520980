"""The lab: a topology file built in Mininet on a private Open vSwitch, with working middleboxes.

``launch`` starts a lab and ``running`` talks to one. ``inside`` is the lab itself, in its own namespaces.
"""
