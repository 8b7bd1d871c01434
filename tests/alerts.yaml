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
