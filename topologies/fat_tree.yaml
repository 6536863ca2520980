# A k = 4 fat tree: 4 core switches, and 4 pods of 2 aggregation and 2 edge switches.
# Each edge switch has 2 hosts, and each pod a server.
nodes:
  core1: {kind: switch}
  core2: {kind: switch}
  core3: {kind: switch}
  core4: {kind: switch}
  agg1: {kind: switch}
  agg2: {kind: switch}
  agg3: {kind: switch}
  agg4: {kind: switch}
  agg5: {kind: switch}
  agg6: {kind: switch}
  agg7: {kind: switch}
  agg8: {kind: switch}
  edge1: {kind: switch}
  edge2: {kind: switch}
  edge3: {kind: switch}
  edge4: {kind: switch}
  edge5: {kind: switch}
  edge6: {kind: switch}
  edge7: {kind: switch}
  edge8: {kind: switch}
  h1: {kind: host}
  h2: {kind: host}
  h3: {kind: host}
  h4: {kind: host}
  h5: {kind: host}
  h6: {kind: host}
  h7: {kind: host}
  h8: {kind: host}
  h9: {kind: host}
  h10: {kind: host}
  h11: {kind: host}
  h12: {kind: host}
  h13: {kind: host}
  h14: {kind: host}
  h15: {kind: host}
  h16: {kind: host}
  m1: {kind: server, capacity: 1000, functions: [firewall, ids, compress]}
  m2: {kind: server, capacity: 1000, functions: [dpi, nat, encrypt]}
  m3: {kind: server, capacity: 1000, functions: [firewall, dpi, decompress]}
  m4: {kind: server, capacity: 1000, functions: [ids, monitor, decrypt]}
links:
  - {ends: [h1, edge1], capacity: 1000}
  - {ends: [h2, edge1], capacity: 1000}
  - {ends: [h3, edge2], capacity: 1000}
  - {ends: [h4, edge2], capacity: 1000}
  - {ends: [h5, edge3], capacity: 1000}
  - {ends: [h6, edge3], capacity: 1000}
  - {ends: [h7, edge4], capacity: 1000}
  - {ends: [h8, edge4], capacity: 1000}
  - {ends: [h9, edge5], capacity: 1000}
  - {ends: [h10, edge5], capacity: 1000}
  - {ends: [h11, edge6], capacity: 1000}
  - {ends: [h12, edge6], capacity: 1000}
  - {ends: [h13, edge7], capacity: 1000}
  - {ends: [h14, edge7], capacity: 1000}
  - {ends: [h15, edge8], capacity: 1000}
  - {ends: [h16, edge8], capacity: 1000}
  - {ends: [m1, agg1], capacity: 2000}
  - {ends: [m2, agg3], capacity: 2000}
  - {ends: [m3, agg5], capacity: 2000}
  - {ends: [m4, agg7], capacity: 2000}
  - {ends: [edge1, agg1], capacity: 1000}
  - {ends: [edge1, agg2], capacity: 1000}
  - {ends: [edge2, agg1], capacity: 1000}
  - {ends: [edge2, agg2], capacity: 1000}
  - {ends: [edge3, agg3], capacity: 1000}
  - {ends: [edge3, agg4], capacity: 1000}
  - {ends: [edge4, agg3], capacity: 1000}
  - {ends: [edge4, agg4], capacity: 1000}
  - {ends: [edge5, agg5], capacity: 1000}
  - {ends: [edge5, agg6], capacity: 1000}
  - {ends: [edge6, agg5], capacity: 1000}
  - {ends: [edge6, agg6], capacity: 1000}
  - {ends: [edge7, agg7], capacity: 1000}
  - {ends: [edge7, agg8], capacity: 1000}
  - {ends: [edge8, agg7], capacity: 1000}
  - {ends: [edge8, agg8], capacity: 1000}
  - {ends: [agg1, core1], capacity: 1000}
  - {ends: [agg1, core2], capacity: 1000}
  - {ends: [agg2, core3], capacity: 1000}
  - {ends: [agg2, core4], capacity: 1000}
  - {ends: [agg3, core1], capacity: 1000}
  - {ends: [agg3, core2], capacity: 1000}
  - {ends: [agg4, core3], capacity: 1000}
  - {ends: [agg4, core4], capacity: 1000}
  - {ends: [agg5, core1], capacity: 1000}
  - {ends: [agg5, core2], capacity: 1000}
  - {ends: [agg6, core3], capacity: 1000}
  - {ends: [agg6, core4], capacity: 1000}
  - {ends: [agg7, core1], capacity: 1000}
  - {ends: [agg7, core2], capacity: 1000}
  - {ends: [agg8, core3], capacity: 1000}
  - {ends: [agg8, core4], capacity: 1000}
