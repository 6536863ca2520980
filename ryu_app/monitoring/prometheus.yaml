# Run it with: prometheus --config.file monitoring/prometheus.yaml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: pathfold  # the alerts expect a name that starts so; give each network a job of its own
    static_configs:
      - targets: ["127.0.0.1:8080"]  # every controller, the followers too
    # With tokens, and with TLS:
    # authorization: {credentials_file: viewer.token}
    # scheme: https
    # tls_config: {ca_file: rest.crt}
