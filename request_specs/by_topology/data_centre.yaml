# For topologies/data_centre.yaml. Each tier reaches the next on one port, and only half the app rack the database.
- id: web-to-app
  benefit: 5000
  from: web
  to: app
  bandwidth: 200
  chain: firewall ids
  match: {protocol: tcp, dst_port: 8080}
- id: app-to-db
  benefit: 5000
  from: app
  to: db
  bandwidth: 100
  chain: firewall monitor
  match: {protocol: tcp, dst_port: 5432, src_ip: 10.2.0.0/25, dst_ip: 10.3.0.10}
