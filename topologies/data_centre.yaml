# A data centre: two spines and three leaves. Each rack is one host, with its machines' prefix behind it.
# Its requests are in request_specs/by_topology/data_centre.yaml.
nodes:
  spine1: {kind: switch}
  spine2: {kind: switch}
  leaf1: {kind: switch}
  leaf2: {kind: switch}
  leaf3: {kind: switch}
  web: {kind: host, ip: 10.0.1.1, routes: [10.1.0.0/24, "fd01::/64"]}
  app: {kind: host, ip: 10.0.2.1, routes: [10.2.0.0/24, "fd02::/64"]}
  db: {kind: host, ip: 10.0.3.1, routes: [10.3.0.0/24, "fd03::/64"]}
  m1: {kind: server, capacity: 4000, functions: [firewall, ids]}
  m2: {kind: server, capacity: 4000, functions: [firewall, monitor]}
links:
  - {ends: [web, leaf1], capacity: 10 Gbit/s}
  - {ends: [app, leaf2], capacity: 10 Gbit/s}
  - {ends: [db, leaf3], capacity: 10 Gbit/s}
  - {ends: [m1, leaf1], capacity: 10 Gbit/s}
  - {ends: [m2, leaf3], capacity: 10 Gbit/s}
  - {ends: [leaf1, spine1], capacity: 40 Gbit/s}
  - {ends: [leaf1, spine2], capacity: 40 Gbit/s}
  - {ends: [leaf2, spine1], capacity: 40 Gbit/s}
  - {ends: [leaf2, spine2], capacity: 40 Gbit/s}
  - {ends: [leaf3, spine1], capacity: 40 Gbit/s}
  - {ends: [leaf3, spine2], capacity: 40 Gbit/s}
