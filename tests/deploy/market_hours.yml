# Unit tests of the market-hours rules, for promtool. Days count from Thursday 1 January 1970.
rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 2h

tests:
  - name: 14:00 UTC is in market hours only on weekdays in summer time
    interval: 2h
    promql_expr_test:
      # Friday 6 March and Monday 9 March, around the second Sunday.
      - { expr: "despd:market_open", eval_time: 64d14h }
      - { expr: "despd:market_open", eval_time: 67d14h, exp_samples: &open [{ labels: "despd:market_open", value: 1 }] }
      # Saturday 14 March.
      - { expr: "despd:market_open", eval_time: 72d14h }
      # Friday 30 October and Monday 2 November, around the first Sunday.
      - { expr: "despd:market_open", eval_time: 302d14h, exp_samples: *open }
      - { expr: "despd:market_open", eval_time: 305d14h }
      - { expr: "despd:market_open", eval_time: 305d20h, exp_samples: *open }
