# For topologies/office.yaml. Guests may print, and do nothing else.
- {id: files, benefit: 500, from: staff, to: files, bandwidth: 100, chain: monitor}
- {id: staff-print, benefit: 50, from: staff, to: printer, bandwidth: 10}
- id: guest-print
  benefit: 500
  from: guests
  to: printer
  bandwidth: 5
  chain: firewall
  match: {protocol: tcp, dst_port: 631, src_ip: 10.20.0.0/16}
