"""Networks, requests and realizations, and the files that they are read from.

What they are:
    network          nodes, links, functions and settings, with every port and address known
    addresses        prefixes, and the host that each address belongs to
    request          a request, and the parser of its two forms
    prgraph          a request's processing and routing graph
    tap_graphs       pr-graphs with functions that only get a copy
    match            the packets that a request carries
    well_known       the names of ports and DSCP values
    realization      the walk that serves a request
    backup           the detours that take a protected request round a cut link
    replies          what a rate for replies puts on the links
    delays           the delay of a walk

How they are read, in order:
    documents        JSON and YAML to plain data
    fields           the kinds of value: numbers, rates, names
    topology_schema  a topology's keys; ``topology`` then builds the network, with ``wiring`` and ``numbering``
    request_schema   a request's keys; ``chain`` compiles its chain, and ``name_resolver`` looks up its names
    match_schema     the keys of its match
    patch            applies a merge patch to a request
    warnings         what is legal but probably a slip
    empty_keys       the warnings for keys with no value, in every format
    bypasses         requests that take traffic off a wider one's chain
    output           writes a file whole or not at all
    unpacking        lets a released tuple gain fields
    errors, limits   InputError, and how large input may be

The public names are those that ``ryu_app`` exports.
"""
