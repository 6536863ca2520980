"""Keeps OpenFlow 1.3 switches in step with the committed requests, and reports what they show of the network.

openflow_switching  what the service and the Ryu app see of all this
status_rows         what the status says of each switch
dpid_guard          stands before all: one connection at a time for each dpid
mastership          stands before it where there are several controllers: master and slave roles
reconciler          the one thread that changes switches, working from the committed state
deployment          one request on the switches
rollout             its way from what it has there (its footprint) to what it should have
changeover          what it needs besides for an update: the rules that hold a match's packets while that changes
fast_reroute        the short cut that it takes off a failed link
handover, turns     what one rollout waits for of others: their leftovers, and room at a full switch
crowding            which loans leave a switch that refuses a rule
switch              one switch: its unconfirmed changes, and what is known of it
tables              the rules that it should have, given the programs of all its requests
nat_sharing         those that requests share beyond a NAT with one address
outbox              the changes that wait to be sent to a switch, and their safe order
failover_groups     the fast-failover groups that its rules need
audit               compares a switch's tables with what they should be
foreign_rules       finds the rules of others that outrank ours
tasks               the coroutines that rollouts and audits are
session_table       the open sessions, and what each says of its ports
session             one connection: its greeting, questions and answers
transport           the socket under it: TLS, a send queue, and the hot messages
openflow            the codec for the hot messages
health              which links, nodes and functions are up; hold_down delays the return of those that flap
bonds, idle_legs    which leg of each bonded host is in use, and whether it sends by another all the same
port_tracker        finds the topology's ports by name, and distrusts those that are not what they were
probes              the frames for links, functions and gateways, and what they show of cabling and dead switches
liveness            judges the parts that stop passing them
blocked_ports       finds the ports that spanning tree blocks
address_resolution  hands each ARP or neighbour discovery frame to the parts below that want it
neighbours          ARP and neighbour discovery: questions to hosts, and the answers that a switch cannot give
next_hops           which of the addresses that the topology does not name are answered for
spanning_tree       the links that carry unmatched traffic where switches form loops
announcer           keeps hosts' MAC addresses known to the switches that forward such traffic
host_tracker        learns hosts' MAC addresses, and notices where they contradict the topology
function_tracker    learns routed functions' MAC addresses
learnt_macs         the network with what those two have learnt
closing_walks       when the walk that a drain with grace has left is empty
readings, hops      a request's counters and trace
diagnosis           where along a trace the packets stop
usage               the traffic of every request, link and function, from regular readings
traffic_counters    one switch's readings for that, and how much each counter has grown
port_counters       the frames at each port that no request matched
"""
