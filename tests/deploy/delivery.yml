rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 1m

tests:
  - name: an alert that waits fires until it is delivered, and one that is given up fires too
    interval: 1m
    input_series:
      - { series: 'despd_undelivered_alert_age_seconds{destination="webhook"}', values: 0 15 0 50+60x3 0x5 }
      - { series: 'despd_webhook_deliveries_total{outcome="delivered"}', values: 0+1x12 }
      - { series: 'despd_webhook_deliveries_total{outcome="failed"}', values: 0x9 1x2 }
    alert_rule_test:
      - { alertname: DespdAlertsUndelivered, eval_time: 1m }
      - alertname: DespdAlertsUndelivered
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, destination: webhook }
            exp_annotations: { summary: An alert has waited over two minutes for webhook; the log says why. }
      - { alertname: DespdAlertsUndelivered, eval_time: 8m }
      - { alertname: DespdAlertsLost, eval_time: 8m }
      - alertname: DespdAlertsLost
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: An alert was given up without being delivered; the log names it. }

  - name: only a rule that stays idle fires, as does a refused edit
    interval: 1m
    input_series:
      - { series: 'despd_rule_unmatched{rule="desk"}', values: 1x20 }
      - { series: 'despd_rule_missed{rule="desk"}', values: 0x20 }
      - { series: 'despd_rule_unmatched{rule="first"}', values: 0x20 }
      - { series: 'despd_rule_missed{rule="first"}', values: 2x5 0x14 }
      - { series: 'despd_rules_refused{instance="a"}', values: 0x5 1x14 }
    alert_rule_test:
      - { alertname: DespdRuleIdle, eval_time: 5m }
      - { alertname: DespdRulesRefused, eval_time: 5m }
      - alertname: DespdRuleIdle
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, rule: desk }
            exp_annotations:
              summary: Rule desk matches nothing, or has no good fit to go by; the dashboard says which.
      - alertname: DespdRulesRefused
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a has refused its edited configuration, and goes on with the old rules." }
