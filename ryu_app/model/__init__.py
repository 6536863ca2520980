"""Networks, requests and realizations, and the formats they are read from.

The public names are those that ``ryu_app`` exports.
"""
