"""Realizations to rules, groups and meters as plain data, and what the wire cannot carry. Nothing here does I/O.

flows             Rule, Group and Meter, and the actions that they take
identifiers       the cookies and addresses by which Pathfold knows its own
pipeline          the tables that a packet passes, their priorities, and the rules that all requests share
address_classes   the addresses of hosts and NATs, as rules match them
flatten           the same program in one table
offers            which of several owners supplies a rule
ports             what is plugged into each port
walk, headers     a realization as switches and ports, and as IP headers in each segment
policing          where it has meters
shared_nat        the part of a walk that requests share beyond a NAT with one address
route             its passes through switches, and where its packets are claimed
compiler          a request's claims, placements, label rules and meters
claims            the rules that pick out a request's packets
claim_set         finds those of one request's claims that overlap a given one
priority_tags     frames with a priority tag, and how a frame keeps its priority
connections       the rules that keep each connection on one of a request's walks
census            those by which a switch counts a walk's open connections
tap_rules         the copies that go to taps
detours           the fast-failover groups and label rules of a backup
claim_index       all the claims on a switch, and what follows from them together: the next two
fragments         the rules for IP fragments at one place
icmp_errors       the rules that take ICMP errors to the sender of a flow
link_frames       the frames that probe a link, or announce a label to a learning switch inside it
function_probes   the probe that goes through a function, and how its rule knows it
base_rules        what a switch has with no request: the pipeline, and the rules of the next three
probe_rules       those that take probes to the controller
neighbour_rules   who is answered for in ARP and neighbour discovery, and how a switch answers
unmatched         the way on for traffic that no request names
loops             the links that such traffic could go round
lookup            which request takes a given packet, and how the others miss it
wire_constraints  admission's view of all this, built on overlap, ambiguity and allocator
loan_wire         the same for loans, which give way to accepted requests
"""
