global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: [alertmanager:9093]

scrape_configs:
  - job_name: stabvard
    static_configs:
      # The Compose service. Outside Compose, list each daemon's `listen` address.
      - targets: [stabvard:11139]
