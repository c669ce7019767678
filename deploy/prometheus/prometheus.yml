global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: despd
    static_configs:
      - targets: ["despd:8000"]
  # This target is down unless the stack runs with --profile live.
  - job_name: despd-live
    static_configs:
      - targets: ["live:8001"]
