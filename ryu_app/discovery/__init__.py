"""Discovery: the topology file of a network that Pathfold did not build.

From the wire, for ``pathfold discover``:
    discovery_app   the Ryu app that takes the switches' connections
    survey          sends probes and questions, and keeps what comes back
    switch_link     the OpenFlow messages to one switch, and its temporary rules
    frames          the probes and questions as bytes, and the reading of answers
    sightings       what was seen, as plain data
    inference       what that means: links, hosts, middleboxes, and the guesses made
    draft           the result, written as a file that is easy to edit

From a ``Mininet`` object:
    from_mininet    ``topology_from_mininet``
"""
