# A firewall, then an IDS or DPI, then perhaps a NAT.
id: web
benefit: 50
from: h1
to: h2
bandwidth: 10
chain: firewall (ids | dpi) nat?
match: {protocol: tcp, dst_port: 80}
