# For topologies/way_out.yaml. The office browses through a NAT, and the world sees one web server.
- {id: browse, benefit: 1000, from: office, to: internet, bandwidth: 100, chain: firewall nat}
- {id: intranet, benefit: 1000, from: office, to: servers, bandwidth: 100, chain: firewall}
- id: public-web
  benefit: 5000
  from: internet
  to: servers
  bandwidth: 100
  chain: firewall ids
  match: {protocol: tcp, dst_port: "80,443", dst_ip: 198.51.100.80}
