"""The lab: a topology file built in Mininet on a private Open vSwitch, with working middleboxes.

In the user's process:
    launch        starts a lab in namespaces of its own
    running       commands for a lab that is up; ``traffic`` sends TCP through it
    doctor        what this machine lacks; ``offload`` checks the hosts of any Mininet that runs

In the lab's namespaces:
    init_process  their first process
    testbed       builds the lab, and answers commands
    layout        names every bridge, interface and cable
    emulation     the Mininet network; ``cabling`` makes its veth pairs, and ``ovs`` runs its Open vSwitch
    addressing    the hosts' addresses and routes; ``tagging`` gives their frames a VLAN tag
    controllers   the controller, or several and their database
    on_demand     the launcher that the controllers are given
    programs      starts, watches and kills long-running programs
    relay         carries REST connections in, and those to the database
    functions     the middleboxes: options and nftables rules; ``workers`` are those that read payloads

``system`` has the calls to Linux that both sides use. ``private_postgres`` runs a PostgreSQL server, for the tests too.
"""
