# An office and a data centre, with a way out. The Internet is the host with the default routes: it has every address
# that no other host has. Its requests are in request_specs/by_topology/way_out.yaml.
nodes:
  campus: {kind: switch}
  hall: {kind: switch}
  border: {kind: switch}
  office: {kind: host, ip: 10.0.10.1, routes: [10.10.0.0/16, "fd10::/48"]}
  servers: {kind: host, ip: 10.0.30.1, routes: [198.51.100.0/24]}
  internet: {kind: host, ip: 192.0.2.1, routes: [0.0.0.0/0, "::/0"]}
  m1:
    kind: server
    capacity: 2000
    functions:
      firewall:
      nat: {snat: 192.0.2.10, snat6: "2001:db8::10"}
  m2: {kind: server, capacity: 2000, functions: [firewall, ids]}
links:
  - {ends: [office, campus], capacity: 1000}
  - {ends: [servers, hall], capacity: 10000}
  - {ends: [internet, border], capacity: 1000}
  - {ends: [m1, border], capacity: 10000}
  - {ends: [m2, hall], capacity: 10000}
  - {ends: [campus, border], capacity: 10000}
  - {ends: [hall, border], capacity: 10000}
  - {ends: [campus, hall], capacity: 10000}
