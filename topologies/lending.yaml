# The network of small.yaml, which lends what is idle: a request on standby is carried until an accepted one needs
# the room. The demo runs on it.
admission: {lend: true}
nodes:
  s1: {kind: switch}
  s2: {kind: switch}
  h1: {kind: host}
  h2: {kind: host}
  h3: {kind: host}
  m1: {kind: server, capacity: 400, functions: [firewall, nat, compress, encrypt]}
  m2: {kind: server, capacity: 400, functions: [ids, dpi, monitor, decompress, decrypt]}
links:
  - {ends: [h1, s1], capacity: 1000}
  - {ends: [h2, s2], capacity: 1000}
  - {ends: [h3, s1], capacity: 1000}
  - {ends: [m1, s1], capacity: 1000}
  - {ends: [m2, s2], capacity: 1000}
  - {id: north, ends: [s1, s2], capacity: 1000}
  - {id: south, ends: [s1, s2], capacity: 100}
