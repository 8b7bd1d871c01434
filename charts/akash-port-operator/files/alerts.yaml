groups:
  - name: akash-port-operator
    rules:
      - alert: AkashPortsPoolFilling
        expr: 1 - sum(akash_ports_pool{state="free"}) / sum(akash_ports_pool) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The range of NodePorts is nearly full.
          description: Run `akash-ports pool` to see who has them. Widen portRange, or shorten bidTTL.
      - alert: AkashPortsPromiseBroken
        expr: sum by (reason) (increase(akash_ports_broken_promises_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A tenant was promised a port and got another.
          description: Run `kubectl get events -n default --field-selector reason={{ $labels.reason }}`.
      - alert: AkashPortsNoLeader
        expr: absent(akash_ports_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica of the port operator leads.
          description: New bids get no ports. If no replica runs, nothing protects a promise. Run `akash-ports check`.
      - alert: AkashPortsChainLagging
        expr: max(akash_ports_chain_lag_seconds) > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The port operator is behind the chain.
          description: New bids get no ports, and lost ones keep theirs. `akash-ports check` says why.
      - alert: AkashPortsWebhookDown
        expr: max by (reason) (akash_ports_findings{reason=~"WebhookDown|WebhookChanged|BadCertificate"}) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The apiserver does not reach the port operator's webhook.
          description: New pods may get no variables, and nothing protects a promise. `akash-ports check` says what to do.
      - alert: AkashPortsCheckFailing
        expr: max by (reason) (akash_ports_findings{reason!~"WebhookDown|WebhookChanged|BadCertificate"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The port operator's check keeps finding {{ $labels.reason }}.
          description: Run `akash-ports check`, which says what is wrong and how to mend it.
