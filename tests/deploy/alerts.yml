# Unit tests of the alert rules, for promtool. Time starts on Thursday 1 January 1970, so 15h is 10:00 in New York.
rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 1m

tests:
  - name: a breach fires for five minutes, and a reentry does not
    interval: 1m
    input_series:
      - { series: 'despd_alerts_total{rule="session",event="breach",side="lower"}', values: 0x4 1x20 }
      - { series: 'despd_alerts_total{rule="session",event="reentry",side="lower"}', values: 0x12 1x12 }
    alert_rule_test:
      - { alertname: DespdCorridorBreach, eval_time: 4m }
      - alertname: DespdCorridorBreach
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: info, rule: session, side: lower }
            exp_annotations: { summary: The index has broken the lower bound of a corridor of rule session. }
      - { alertname: DespdCorridorBreach, eval_time: 14m }

  - name: only the maturity left behind is stale, and only while it trades
    interval: 1m
    input_series:
      - { series: 'despd_density_published_timestamp_seconds{root="SPXW",expiry="1970-01-09"}', values: 0+60x1400 }
      - { series: 'despd_density_published_timestamp_seconds{root="SPX",expiry="1970-01-16"}', values: 0x1400 }
      - { series: 'despd_maturity_trading{root="SPXW",expiry="1970-01-09"}', values: &hours 0x869 1x389 0x140 }
      - { series: 'despd_maturity_trading{root="SPX",expiry="1970-01-16"}', values: *hours }
      # This one has stopped trading, and awaits its settlement.
      - { series: 'despd_density_published_timestamp_seconds{root="SPX",expiry="1970-01-01"}', values: 0x1400 }
      - { series: 'despd_maturity_trading{root="SPX",expiry="1970-01-01"}', values: 0x1400 }
    alert_rule_test:
      - { alertname: DespdDensityStale, eval_time: 14h }
      - alertname: DespdDensityStale
        eval_time: 15h
        exp_alerts:
          - exp_labels: { severity: warning, root: SPX, expiry: "1970-01-16" }
            exp_annotations: { summary: SPX 1970-01-16 has had no new density for over two minutes. }
      - { alertname: DespdDensityStale, eval_time: 21h5m }

  - name: ticks that stop matter only while the market is open
    interval: 1m
    input_series:
      - { series: despd_ticks_total, values: 0+100x900 90000x500 }
    alert_rule_test:
      - { alertname: DespdFeedSilent, eval_time: 15h }
      - alertname: DespdFeedSilent
        eval_time: 15h5m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: No ticks are arriving while the market is open. }
      - { alertname: DespdFeedSilent, eval_time: 22h }

  - name: the hours are those of the maturities, once there are any
    interval: 1m
    input_series:
      - { series: despd_ticks_total, values: 100x910 }
      - { series: 'despd_maturity_trading{root="BTC_USDC",expiry="1970-01-09"}', values: 1x60 0x850 }
    alert_rule_test:
      - alertname: DespdFeedSilent
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: No ticks are arriving while the market is open. }
      - { alertname: DespdFeedSilent, eval_time: 15h }

  - name: 1% of fits may fail to converge, but not 10%
    interval: 1m
    input_series:
      - { series: 'despd_fits_total{outcome="converged"}', values: 0+100x40 }
      - { series: 'despd_fits_total{outcome="unconverged"}', values: 0+1x20 30+11x20 }
    alert_rule_test:
      - { alertname: DespdFitsNotConverging, eval_time: 20m }
      - alertname: DespdFitsNotConverging
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: More than 5% of fits do not converge. }

  - name: lag fires when it lasts, summed over partitions
    interval: 1m
    input_series:
      - { series: 'despd_consumer_lag{partition="0"}', values: 0 500000 0 0 60000x5 }
      - { series: 'despd_consumer_lag{partition="1"}', values: 0 0 0 0 60000x5 }
    alert_rule_test:
      - { alertname: DespdConsumerLag, eval_time: 1m }
      - alertname: DespdConsumerLag
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "The service is more than 100,000 records behind the quotes topic." }

  - name: one dead letter fires, even the first of its reason
    interval: 1m
    input_series:
      - { series: 'despd_rejects_total{reason="invalid_json"}', values: 0x9 1x20 }
      - { series: 'despd_rejects_total{reason="wrong_partition"}', values: _x20 1x20 }
    alert_rule_test:
      - { alertname: DespdDeadLetters, eval_time: 9m }
      - alertname: DespdDeadLetters
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, reason: invalid_json }
            exp_annotations: { summary: Input has gone to the dead-letter topic as invalid_json. }
      - alertname: DespdDeadLetters
        eval_time: 21m
        exp_alerts:
          - exp_labels: { severity: warning, reason: wrong_partition }
            exp_annotations: { summary: Input has gone to the dead-letter topic as wrong_partition. }
      - { alertname: DespdDeadLetters, eval_time: 29m }

  - name: outages and halted partitions fire
    interval: 1m
    input_series:
      - { series: 'up{job="despd",instance="a"}', values: 1 1 0 0 }
      - { series: 'despd_up{instance="b",dependency="redis"}', values: 1 1 0 0 }
      - { series: 'despd_halted_partitions{instance="b"}', values: 0 0 1 1 }
    alert_rule_test:
      - { alertname: DespdDown, eval_time: 2m }
      - { alertname: DespdDependencyDown, eval_time: 2m }
      - { alertname: DespdPartitionHalted, eval_time: 1m }
      - alertname: DespdDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: despd, instance: a }
            exp_annotations: { summary: a does not answer. }
      - alertname: DespdDependencyDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, instance: b, dependency: redis }
            exp_annotations: { summary: b cannot reach redis. }
      - alertname: DespdPartitionHalted
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: b }
            exp_annotations: { summary: b has halted a partition; its log says why. }

  - name: a silent broker and a move fire when they last, and a split at once
    interval: 1m
    input_series:
      - { series: 'despd_silent_brokers{instance="a"}', values: &twice 0 1 0 1x3 }
      - { series: 'despd_moving_maturities{instance="a"}', values: *twice }
      - { series: 'despd_split_maturities{instance="a"}', values: *twice }
    alert_rule_test:
      - { alertname: DespdBrokerSilent, eval_time: 1m }
      - { alertname: DespdMoveStuck, eval_time: 1m }
      - alertname: DespdMaturitySplit
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: a has a maturity whose ticks arrive on several partitions. }
      - alertname: DespdBrokerSilent
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: a gets no answer from a Kafka broker; its log says which. }
      - alertname: DespdMoveStuck
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: a waits for the state of a maturity that has changed partitions. }

  - name: a state that cannot be stored is critical, and an error from before the first scrape fires too
    interval: 1m
    input_series:
      - { series: 'despd_internal_errors_total{instance="a",stage="checkpoint"}', values: 0x4 1x40 }
      - { series: 'despd_internal_errors_total{instance="a",stage="restore"}', values: 1x45 }
      - { series: 'despd_internal_errors_total{instance="a",stage="fit"}', values: 0x45 }
    alert_rule_test:
      - { alertname: DespdStateNotStored, eval_time: 4m }
      - alertname: DespdStateNotStored
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, stage: checkpoint }
            exp_annotations:
              summary: a cannot store a maturity's state, so a restart would lose its recent ticks.
      - alertname: DespdInternalErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, stage: restore }
            exp_annotations: { summary: An internal error occurred in the restore stage; the log names the maturity. }
      - { alertname: DespdStateNotStored, eval_time: 30m }
      - { alertname: DespdInternalErrors, eval_time: 30m }

  - name: a live source that stops or loses its vendor fires, and one that never ran does not
    interval: 1m
    input_series:
      - { series: 'up{job="despd-live",instance="never"}', values: 0x9 }
      - { series: 'up{job="despd-live",instance="a"}', values: 1 1 0x7 }
      - { series: 'despd_live_connected{instance="b"}', values: 1 1 0x7 }
    alert_rule_test:
      - { alertname: DespdLiveSourceDown, eval_time: 3m }
      - alertname: DespdLiveSourceDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: despd-live, instance: a }
            exp_annotations: { summary: "a has stopped, or has lost its connection to the vendor." }
          - exp_labels: { severity: critical, instance: b }
            exp_annotations: { summary: "b has stopped, or has lost its connection to the vendor." }
