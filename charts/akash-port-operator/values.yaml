image:
  # No image is published yet: build one, and name it here.
  repository: akash-port-operator
  # The default is the chart's appVersion.
  tag: ""
  # As in sha256:…. If it is set, it counts in place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
  # Names of Secrets in the release's namespace.
  pullSecrets: []

# With both of these, reservations follow the chain. They are the `node` and the address of the
# provider's own chart. Without them, someone else must create each PortReservation.
node: ""
provider: ""
# In place of `node`, if its URL has a key in it: a Secret whose entry `node` is the URL.
nodeSecret: ""
limits:
  # The most ports that one owner's open bids may have.
  ownerPorts: 256
  # The share of the range, in percent, that all open bids may have.
  openBidShare: 50

# The host on which tenants reach NodePorts: provider.<the provider's domain>. The API adds it
# to its answer.
publicHost: ""

# One leads, and all serve the API and admissions.
replicas: 2
# A PodDisruptionBudget that keeps all replicas but one up. Set it only with several nodes: on a
# single one, `kubectl drain` would never end.
disruptionBudget: false
# The pod that `helm test` runs, and its ServiceAccount.
helmTest: true

# The NodePorts to promise, inclusive. It must lie within the cluster's own range. Leave some
# ports out for Services that are no lease's. For gaps, give several ranges or single ports:
# 30100-31049,31051-32767.
portRange: 30100-32767
# How long ports are kept for an open bid, and for a won bid whose manifest has not arrived.
bidTTL: 15m
manifestTTL: 15m
# Where the operator asks the apiserver about ports, and keeps their history. The chart makes
# this namespace and deletes it on uninstall.
holdNamespace: akash-port-holds
# Where the provider keeps its Manifests.
manifestNamespace: lease
# Give a new Service both protocols where a manifest exposes TCP and UDP on one port.
protocolPairs: true
# Let a new lease use its outside ports inside too, if its SDL sets AKASH_PORT_PASSTHROUGH. Leases that
# have it keep it.
passthrough: true
# Evict a lease's pod that lacks the right value of a variable which it needs.
evictPods: true
# Choose the open NodePorts of Services that are no lease's too. Without this the apiserver chooses
# them, and can choose a promised one.
fillOtherServices: true
# How long a write waits for replicas that hang. It then goes on as if there were no operator. From
# 2 s up, a part of the time goes to a second call, which can reach another replica.
webhookTimeoutSeconds:
  services: 3
  pods: 2
# Which lease had which port, for `akash-ports pool PORT`. With 0 days none is kept. Past the size,
# the oldest records go first.
history:
  days: 30
  megabytes: 8

log:
  # text or json.
  format: text
  # error, warn, info, debug or trace.
  level: info

tls:
  # A Secret with tls.crt, tls.key and ca.crt for akash-port-operator-webhook.<namespace>.svc, as
  # cert-manager makes them. When empty, the operator issues and renews its own certificate.
  existingSecret: ""
  # In place of that, have cert-manager issue the certificate.
  certManager:
    enabled: false
    # As in {kind: ClusterIssuer, name: my-ca}. It must put ca.crt into its Secrets, as a CA issuer does.
    # When empty, the chart makes a self-signed Issuer.
    issuerRef: {}

# The tenants' API, from outside the cluster. Enable one of the two, and put the hostname on the
# provider's block list, so that no tenant can ask for it.
api:
  # For example ports.ingress.example.com.
  hostname: ""
  # Who may read an order's ports: anyone (none), or only its owner (owner), which needs `node`.
  auth: none
  httpRoute:
    enabled: false
    parentRefs:
      - {name: akash-gateway, namespace: akash-gateway, sectionName: https-wildcard}
  ingress:
    enabled: false
    className: akash-ingress-class
    annotations: {}
    # When empty, the ingress controller's default certificate is used.
    tlsSecret: ""

monitoring:
  # These two need the Prometheus operator's CRDs. The alerts expect this ServiceMonitor's job.
  serviceMonitor: false
  prometheusRule: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: false
  # Added to all three, for the selectors of your Prometheus.
  labels: {}
  # The share of the range that may be taken before the alert fires.
  poolAlertThreshold: 0.9

networkPolicy:
  enabled: false
  # Who may reach the webhook port, besides the other replicas: the apiserver's addresses, as pods
  # see them. When empty, anyone may, and is turned away without the webhook's token.
  apiserverCIDRs: []
  # The namespaces that may reach /metrics and /state, besides the release's own.
  adminNamespaces: [monitoring]

resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 256Mi}
priorityClassName: ""
nodeSelector: {}
tolerations: []
# When empty, the replicas prefer different nodes.
affinity: {}
topologySpreadConstraints: []
podAnnotations: {}
podLabels: {}
# More items for the operator's `env`, such as HTTPS_PROXY.
extraEnv: []
