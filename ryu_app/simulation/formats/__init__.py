"""Other tools' network files, read for ``pathfold import`` and for traffic matrices.

detection       tells a file's format by its content, and calls its reader: ``read_public_network``
graph_files     GraphML, GML, node-link JSON, and TopoHub's names
sndlib          SNDlib's native and XML formats
edge_list       CSV, as spreadsheets save it
speeds          a link's speed, from its attributes and labels
node_capacities what a node can compute, from its attributes
link_delays     a link's delay, from its attributes or its ends' coordinates
public_network  what the readers share: naming switches, pairing arcs, and notes for the user
"""
