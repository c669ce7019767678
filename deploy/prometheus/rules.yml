groups:
  - name: despd
    rules:
      # Prometheus knows only UTC. Summer time runs from the second Sunday of March to the first Sunday of November.
      - record: despd:new_york_hour
        expr: |
          hour() + minute() / 60 - (
            vector(4) and (
              month() > 3 < 11
              or (month() == 3 and day_of_month() - day_of_week() >= 8)
              or (month() == 11 and day_of_month() - day_of_week() < 1)
            )
            or vector(5)
          )

      # Present from 09:30 to 16:00 on weekdays. It knows no holidays.
      - record: despd:market_open
        expr: vector(1) and despd:new_york_hour >= 9.5 < 16 and day_of_week() > 0 < 6

      - alert: DespdCorridorBreach
        expr: sum by (rule, side) (increase(despd_alerts_total{event="breach"}[5m])) > 0
        labels: { severity: info }
        annotations:
          summary: The index has broken the {{ $labels.side }} bound of a corridor of rule {{ $labels.rule }}.

      - alert: DespdAlertsUndelivered
        expr: max by (destination) (despd_undelivered_alert_age_seconds) > 120
        labels: { severity: critical }
        annotations:
          summary: An alert has waited over two minutes for {{ $labels.destination }}; the log says why.

      - alert: DespdAlertsLost
        expr: sum(increase(despd_webhook_deliveries_total{outcome!="delivered"}[15m])) > 0
        labels: { severity: critical }
        annotations:
          summary: An alert was given up without being delivered; the log names it.

      - alert: DespdRuleIdle
        expr: max by (rule) (despd_rule_unmatched + despd_rule_missed) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Rule {{ $labels.rule }} matches nothing, or has no good fit to go by; the dashboard says which.

      - alert: DespdRulesRefused
        expr: despd_rules_refused > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has refused its edited configuration, and goes on with the old rules."

      - alert: DespdDensityStale
        expr: |
          time() - max by (root, expiry) (despd_density_published_timestamp_seconds) > 120
          and on (root, expiry) despd_maturity_trading == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.root }} {{ $labels.expiry }} has had no new density for over two minutes."

      # A service that has been given no ticks at all has no density to go stale, and knows no venue's hours.
      - alert: DespdFeedSilent
        expr: |
          sum(rate(despd_ticks_total[2m])) == 0
          and on () (max(despd_maturity_trading) or on () despd:market_open) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No ticks are arriving while the market is open.

      - alert: DespdFitsNotConverging
        expr: |
          sum(rate(despd_fits_total{outcome="unconverged"}[5m]))
          / sum(rate(despd_fits_total{outcome=~"converged|unconverged"}[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: More than 5% of fits do not converge.

      - alert: DespdConsumerLag
        expr: sum(despd_consumer_lag) > 100000
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The service is more than 100,000 records behind the quotes topic.

      # `increase` misses a counter that is born at 1, as that of a new reason is.
      - alert: DespdDeadLetters
        expr: |
          sum by (reason) (
            increase(despd_rejects_total[5m]) > 0
            or (despd_rejects_total > 0 unless despd_rejects_total offset 5m)
          )
        labels: { severity: warning }
        annotations:
          summary: Input has gone to the dead-letter topic as {{ $labels.reason }}.

      - alert: DespdInternalErrors
        expr: |
          sum by (stage) (
            increase(despd_internal_errors_total{stage!="checkpoint"}[15m]) > 0
            or (despd_internal_errors_total{stage!="checkpoint"} > 0 unless despd_internal_errors_total offset 15m)
          )
        labels: { severity: warning }
        annotations:
          summary: An internal error occurred in the {{ $labels.stage }} stage; the log names the maturity.

      - alert: DespdStateNotStored
        expr: |
          increase(despd_internal_errors_total{stage="checkpoint"}[15m]) > 0
          or (despd_internal_errors_total{stage="checkpoint"} > 0 unless despd_internal_errors_total offset 15m)
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot store a maturity's state, so a restart would lose its recent ticks."

      # A stack without a live source has this target too, so only a source that has been up can be missed.
      - alert: DespdLiveSourceDown
        expr: |
          despd_live_connected == 0
          or (up{job="despd-live"} == 0 and max_over_time(up{job="despd-live"}[1d]) == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has stopped, or has lost its connection to the vendor."

      - alert: DespdDown
        expr: up{job="despd"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: DespdDependencyDown
        expr: despd_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.dependency }}."

      - alert: DespdPartitionHalted
        expr: despd_halted_partitions > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has halted a partition; its log says why."

      # The service goes on without it, but the loss of a second broker would stop everything.
      - alert: DespdBrokerSilent
        expr: despd_silent_brokers > 0
        for: 30s
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gets no answer from a Kafka broker; its log says which."

      - alert: DespdMoveStuck
        expr: despd_moving_maturities > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} waits for the state of a maturity that has changed partitions."

      - alert: DespdMaturitySplit
        expr: despd_split_maturities > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has a maturity whose ticks arrive on several partitions."
