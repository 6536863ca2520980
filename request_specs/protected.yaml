# Keeps flowing when a link between switches is cut, even with the controller down.
id: voice
benefit: 500
from: h1
to: h2
bandwidth: 20
chain: firewall
match: {protocol: udp, dst_port: 5060}
protect: true
