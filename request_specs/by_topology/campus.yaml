# For topologies/campus.yaml. docs/campus.md explains each request.
- {id: staff-out, from: staff, to: [isp1, isp2], chain: firewall nat,
   bandwidth: 20, reply_bandwidth: 200}
- {id: students-out, from: students, to: [isp1, isp2], chain: firewall ids nat,
   bandwidth: 10, reply_bandwidth: 100}
- {id: guests-out, from: guests, to: [isp1, isp2], chain: nat,
   bandwidth: 5, reply_bandwidth: 50}
- {id: no-smtp, action: drop, from: [staff, students, guests], to: [isp1, isp2],
   match: {protocol: tcp, dst_port: 25}}
- {id: public-web, from: [isp1, isp2], to: dmz, chain: firewall ids, stateful: true,
   bandwidth: 10, reply_bandwidth: 100, match: {protocol: tcp, dst_port: "80,443"}}
- {id: staff-dmz, from: staff, to: dmz, chain: firewall, stateful: true,
   bandwidth: 50, reply_bandwidth: 50}
- {id: staff-ssh, from: staff, to: dmz, chain: firewall ids, stateful: true,
   bandwidth: 5, reply_bandwidth: 5, match: {protocol: tcp, dst_port: 22}, while_waiting: drop}
