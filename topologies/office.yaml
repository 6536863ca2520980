# An office: two routers on one trunk port, each with its VLAN and its network, and a printer.
# Its requests are in request_specs/by_topology/office.yaml.
nodes:
  floor: {kind: switch}
  core: {kind: switch}
  staff: {kind: host, ip: 10.0.10.1, vlan: 10, routes: [10.10.0.0/16]}
  guests: {kind: host, ip: 10.0.20.1, vlan: 20, routes: [10.20.0.0/16]}
  printer: {kind: host, ip: 10.0.0.9}
  files: {kind: host, ip: 10.0.0.5}
  m1: {kind: server, capacity: 1000, functions: [firewall, monitor]}
links:
  - {ends: [staff, floor], capacity: 1000, ports: {floor: 1}}
  - {ends: [guests, floor], capacity: 1000, ports: {floor: 1}}
  - {ends: [printer, floor], capacity: 100}
  - {ends: [files, core], capacity: 1000}
  - {ends: [m1, core], capacity: 2000}
  - {ends: [floor, core], capacity: 2000}
