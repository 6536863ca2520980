"""Prices, the oracle, policies and the Acc/Stdby engine. Nothing here knows Ryu, HTTP, disks or clocks.

The public names are those that ``ryu_app`` exports.
"""
