# Three subnets, a DMZ and two uplinks. docs/campus.md explains it, and request_specs/by_topology/campus.yaml has its
# requests.
duplex: full
nodes:
  core: {kind: switch}
  border: {kind: switch}
  staff: {kind: host, routes: [10.10.0.0/16, "fd10::/48"]}
  students: {kind: host, routes: [10.20.0.0/16, "fd20::/48"]}
  guests: {kind: host, routes: [10.30.0.0/16, "fd30::/48"]}
  dmz: {kind: host, routes: [198.51.100.0/24, "2001:db8:d::/48"]}
  isp1: {kind: host, routes: [0.0.0.0/0, "::/0"]}
  isp2: {kind: host, routes: [0.0.0.0/0, "::/0"]}
  fw1: {kind: server, capacity: 1000, functions: [firewall]}
  fw2: {kind: server, capacity: 1000, functions: [firewall]}
  sensor: {kind: server, capacity: 1000, functions: [ids]}
  gateway:
    kind: server
    capacity: 1000
    functions:
      nat: {snat: 192.0.2.10, snat6: "2001:db8::10"}
links:
  - {ends: [staff, core], capacity: 1000}
  - {ends: [students, core], capacity: 1000}
  - {ends: [guests, core], capacity: 1000}
  - {ends: [fw1, core], capacity: 10000}
  - {ends: [fw2, core], capacity: 10000}
  - {ends: [sensor, core], capacity: 10000}
  - {ends: [core, border], capacity: 10000}
  - {ends: [gateway, border], capacity: 10000}
  - {ends: [dmz, border], capacity: 1000}
  - {id: fibre, ends: [isp1, border], capacity: 1000}
  - {id: radio, ends: [isp2, border], capacity: 500, last_resort: true}
