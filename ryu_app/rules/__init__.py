"""Realizations to rules, groups and meters as plain data, and what the wire cannot carry. Nothing here does I/O.

flows             Rule, Group and Meter, and the actions that they take
identifiers       the cookies, priorities and addresses by which Pathfold knows its own
prefixes          the addresses of hosts and NATs, cut into prefixes that do not overlap
walk              a realization as ports, headers and places to police
compiler          a request's meters, label rules and classifiers
tap_rules         the copies that go to taps
detours           the fast-failover groups and label rules of a backup
places            all the classifiers that compete for the packets of one port and pair of addresses
fragments         the rules for IP fragments at such a place
icmp_errors       the rules that take ICMP errors to the sender of a flow
function_probes   the probe that goes through a function, and how its rule knows it
base_rules        what a switch has with no request: rules for probes, and those of the next two
neighbour_rules   who is answered for in ARP and neighbour discovery, and how a switch answers
unmatched         the way on for traffic that no request names
lookup            which request takes a given packet, and how the others miss it
wire_constraints  admission's view of all this, built on overlap, ambiguity and allocator
loan_wire         the same for loans, which give way to accepted requests
"""
