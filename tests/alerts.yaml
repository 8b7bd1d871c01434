# For `promtool test rules`: each alert fires when it should, and not before.
rule_files: [../charts/akash-port-operator/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'akash_ports_pool{state="free"}', values: 50x9 5x30}
      - {series: 'akash_ports_pool{state="leased"}', values: 50x9 95x30}
      - {series: 'akash_ports_broken_promises_total{reason="PortLost"}', values: 0x9 1x30}
      - {series: 'akash_ports_leader{pod="a"}', values: 1x9 0x30}
      - {series: akash_ports_chain_lag_seconds, values: 3x9 70+60x30}
    promql_expr_test:
      - {expr: 'count(ALERTS)', eval_time: 9m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 21m
        exp_samples:
          - {labels: '{alertname="AkashPortsPoolFilling"}', value: 1}
          - {labels: '{alertname="AkashPortsPromiseBroken"}', value: 1}
          - {labels: '{alertname="AkashPortsNoLeader"}', value: 1}
          - {labels: '{alertname="AkashPortsChainLagging"}', value: 1}
  - interval: 1m
    input_series:
      - {series: akash_ports_leader, values: 1x30}
      - {series: 'akash_ports_findings{reason="WebhookDown"}', values: 1x30}
      - {series: 'akash_ports_findings{reason="WebhookChanged"}', values: 1x30}
      - {series: 'akash_ports_findings{reason="BadCertificate"}', values: 1x30}
      - {series: 'akash_ports_findings{reason="OwnObjectBroken"}', values: 2x30}
      # This one is over before its alert is due.
      - {series: 'akash_ports_findings{reason="InsufficientPorts"}', values: 1x5 stale}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertstate="firing"})', eval_time: 2m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples:
          - {labels: '{alertname="AkashPortsWebhookDown"}', value: 3}
      - expr: count by (reason) (ALERTS{alertname="AkashPortsCheckFailing", alertstate="firing"})
        eval_time: 11m
        exp_samples:
          - {labels: '{reason="OwnObjectBroken"}', value: 1}
