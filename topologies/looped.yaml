# A ring of five switches with a chord, and parallel links on two of its sides.
nodes:
  s1: {kind: switch}
  s2: {kind: switch}
  s3: {kind: switch}
  s4: {kind: switch}
  s5: {kind: switch}
  h1: {kind: host}
  h2: {kind: host}
  h3: {kind: host}
  h4: {kind: host}
  h5: {kind: host}
  m1: {kind: server, capacity: 400, functions: [firewall, ids, compress, encrypt]}
  m2: {kind: server, capacity: 400, functions: [dpi, nat, decompress, decrypt]}
  m3: {kind: server, capacity: 300, functions: [firewall, ids, dpi, monitor]}
links:
  - {ends: [h1, s1], capacity: 1000}
  - {ends: [h2, s2], capacity: 1000}
  - {ends: [h3, s3], capacity: 1000}
  - {ends: [h4, s4], capacity: 1000}
  - {ends: [h5, s5], capacity: 1000}
  - {ends: [m1, s1], capacity: 1000}
  - {ends: [m2, s3], capacity: 1000}
  - {ends: [m3, s4], capacity: 1000}
  - {id: north, ends: [s1, s2], capacity: 500}
  - {id: south, ends: [s1, s2], capacity: 100}
  - {ends: [s2, s3], capacity: 500}
  - {id: east, ends: [s3, s4], capacity: 300}
  - {id: west, ends: [s3, s4], capacity: 300}
  - {ends: [s4, s5], capacity: 500}
  - {ends: [s5, s1], capacity: 500}
  - {id: chord, ends: [s2, s5], capacity: 200}
