# Generated from charts/akash-port-operator by `just generate`.
---
# Source: akash-port-operator/templates/state.yaml
apiVersion: v1
kind: Namespace
metadata:
  name: "akash-port-holds"
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
    pod-security.kubernetes.io/enforce: restricted
---
# Source: akash-port-operator/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: akash-port-operator
  namespace: akash-services
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
---
# Source: akash-port-operator/templates/state.yaml
# The operator fills in these two. They are made here so that they go with the release, and so
# that the operator needs no right to create Secrets.
apiVersion: v1
kind: Secret
metadata:
  name: akash-port-operator-tls
  namespace: akash-services
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
---
# Source: akash-port-operator/templates/crd.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: portreservations.akash.network
spec:
  conversion:
    strategy: None
  group: akash.network
  names:
    kind: PortReservation
    listKind: PortReservationList
    plural: portreservations
    shortNames:
    - portres
    singular: portreservation
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.bidID.dseq
      name: DSeq
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status['shortSummary','summary']
      name: Ports
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.problem
      name: Problem
      type: string
    - jsonPath: .spec.bidID.owner
      name: Owner
      priority: 1
      type: string
    - jsonPath: .status.expiresAt
      name: Expires
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: The NodePorts promised to one Akash bid, and to its lease if
          it wins.
        properties:
          spec:
            description: The bid to reserve ports for.
            properties:
              bidID:
                description: The bid. It cannot be changed.
                properties:
                  dseq:
                    description: 'The deployment''s number: a u64, as a string.'
                    maxLength: 20
                    type: string
                    x-kubernetes-validations:
                    - message: dseq must be a u64 in decimal, without leading zeros
                      rule: self.matches('^(0|[1-9][0-9]*)$') && (size(self) < 20
                        || self <= '18446744073709551615')
                  gseq:
                    description: The group's number.
                    format: int64
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  oseq:
                    description: The order's number.
                    format: int64
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  owner:
                    description: The tenant's address.
                    maxLength: 64
                    pattern: ^akash1([02-9ac-hj-np-z]{38}|[02-9ac-hj-np-z]{58})$
                    type: string
                  provider:
                    description: The provider's address.
                    maxLength: 64
                    pattern: ^akash1([02-9ac-hj-np-z]{38}|[02-9ac-hj-np-z]{58})$
                    type: string
                required:
                - dseq
                - gseq
                - oseq
                - owner
                - provider
                type: object
                x-kubernetes-validations:
                - message: bidID is immutable
                  rule: self == oldSelf
              count:
                description: How many ports to promise. It cannot be changed.
                format: int32
                maximum: 256
                minimum: 1
                type: integer
                x-kubernetes-validations:
                - message: count is immutable
                  rule: self == oldSelf
              outcome:
                description: What became of the bid, set by whoever learns it.
                enum:
                - Won
                - Closed
                - null
                nullable: true
                type: string
              ports:
                description: 'The very ports to promise, `count` of them: all, or
                  none until all are free. It cannot be changed.'
                items:
                  format: int32
                  maximum: 65535
                  minimum: 1
                  type: integer
                maxItems: 256
                type: array
                x-kubernetes-list-type: set
              ttlSeconds:
                description: How long the ports are kept for an open bid, from creation.
                  The default is --bid-ttl.
                format: int32
                maximum: 86400
                minimum: 1
                nullable: true
                type: integer
            required:
            - bidID
            - count
            type: object
            x-kubernetes-validations:
            - message: count must be the number of ports
              rule: '!has(self.ports) || size(self.ports) == self.count'
            - message: ports is immutable
              rule: has(self.ports) == has(oldSelf.ports) && (!has(self.ports) ||
                self.ports == oldSelf.ports)
          status:
            description: What the operator has done about it.
            nullable: true
            properties:
              conditions:
                items:
                  description: A condition, as Kubernetes has them.
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    reason:
                      type: string
                    status:
                      description: The status of a condition.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              expiresAt:
                description: When the ports are released, unless the bid wins or the
                  manifest arrives first.
                format: date-time
                nullable: true
                type: string
              leaseID:
                description: The lease, once the bid has won.
                nullable: true
                properties:
                  dseq:
                    description: 'The deployment''s number: a u64, as a string.'
                    maxLength: 20
                    type: string
                    x-kubernetes-validations:
                    - message: dseq must be a u64 in decimal, without leading zeros
                      rule: self.matches('^(0|[1-9][0-9]*)$') && (size(self) < 20
                        || self <= '18446744073709551615')
                  gseq:
                    description: The group's number.
                    format: int64
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  oseq:
                    description: The order's number.
                    format: int64
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  owner:
                    description: The tenant's address.
                    maxLength: 64
                    pattern: ^akash1([02-9ac-hj-np-z]{38}|[02-9ac-hj-np-z]{58})$
                    type: string
                  provider:
                    description: The provider's address.
                    maxLength: 64
                    pattern: ^akash1([02-9ac-hj-np-z]{38}|[02-9ac-hj-np-z]{58})$
                    type: string
                required:
                - dseq
                - gseq
                - oseq
                - owner
                - provider
                type: object
              manifestSeen:
                description: Whether the lease's Manifest has been seen. From then
                  on, its absence closes the lease.
                type: boolean
              phase:
                description: Where a reservation is in its life.
                enum:
                - Pending
                - Reserved
                - Allocated
                - Released
                type: string
              ports:
                description: The n-th port goes to the n-th entry of the lease's current
                  manifest. Once Released, those that it had.
                items:
                  description: A NodePort, and where it leads once the manifest has
                    arrived. One that leads nowhere is a spare.
                  properties:
                    containerPort:
                      format: int32
                      maximum: 65535
                      minimum: 1
                      nullable: true
                      type: integer
                    port:
                      format: int32
                      maximum: 65535
                      minimum: 1
                      type: integer
                    protocol:
                      description: That of a port.
                      enum:
                      - TCP
                      - UDP
                      - null
                      nullable: true
                      type: string
                    service:
                      nullable: true
                      type: string
                    servicePort:
                      format: int32
                      maximum: 65535
                      minimum: 1
                      nullable: true
                      type: integer
                  required:
                  - port
                  type: object
                type: array
              problem:
                description: The worst of its conditions, if any is bad.
                nullable: true
                type: string
              releasedAt:
                description: When it was released.
                format: date-time
                nullable: true
                type: string
              shortSummary:
                description: 'If the summary is long: its start, and how many more
                  ports there are.'
                nullable: true
                type: string
              summary:
                description: The promised ports on one line.
                type: string
            required:
            - phase
            type: object
        required:
        - spec
        title: PortReservation
        type: object
    selectableFields:
    - jsonPath: .spec.bidID.owner
    - jsonPath: .spec.bidID.dseq
    - jsonPath: .status.phase
    served: true
    storage: true
    subresources:
      status: {}
---
# Source: akash-port-operator/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: akash-port-operator
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
rules:
  - apiGroups: [akash.network]
    resources: [portreservations]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [akash.network]
    resources: [portreservations/status]
    verbs: [update]
  # Not a Role: the provider's namespace may not exist yet.
  - apiGroups: [akash.network]
    resources: [manifests]
    verbs: [get, list, watch]
  # Leases' namespaces come and go, so RBAC cannot narrow writes to them. The admission policy does.
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch, patch]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get, list, watch]
  # To find those that lack their variables, and those that have host ports.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  # A new pod is not evicted before its ReplicaSet has counted it, or it might get no successor.
  - apiGroups: [apps]
    resources: [replicasets]
    verbs: [get]
  # No pod is evicted from a node on which its successor could not run, and a node's address is no leased IP.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  # A second protocol is added only where a quota has room for it.
  - apiGroups: [""]
    resources: [resourcequotas]
    verbs: [list, watch]
  # To open the ports that have passthrough.
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [list, watch, create, update, delete]
  # For the admin in the default namespace, and for tenants in their own.
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [akash-port-operator, zzz-akash-port-operator]
    verbs: [get, list, watch, update]
  - {apiGroups: [apps], resources: [deployments], resourceNames: [akash-port-operator], verbs: [list]}
  - {apiGroups: [gateway.networking.k8s.io], resources: [httproutes], resourceNames: [akash-port-operator], verbs: [list]}
  - {apiGroups: [networking.k8s.io], resources: [ingresses], resourceNames: [akash-port-operator], verbs: [list]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [akash-port-operator], verbs: [list]}
  - {apiGroups: [admissionregistration.k8s.io], resources: [validatingadmissionpolicies], resourceNames: [akash-port-operator], verbs: [list]}
  - {apiGroups: [admissionregistration.k8s.io], resources: [validatingadmissionpolicybindings], resourceNames: [akash-port-operator], verbs: [list]}
---
# Source: akash-port-operator/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: akash-port-operator
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: akash-port-operator}
subjects:
  - {kind: ServiceAccount, name: akash-port-operator, namespace: "akash-services"}
---
# Source: akash-port-operator/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: akash-port-operator-holds
  namespace: "akash-port-holds"
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
rules:
  # To ask about ports, and to delete the holds of releases before 0.3.0.
  - apiGroups: [""]
    resources: [services]
    verbs: [create, delete]
  # The history of ports.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, create, update, delete]
---
# Source: akash-port-operator/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: akash-port-operator-state
  namespace: "akash-services"
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [akash-port-operator-tls]
    verbs: [get, list, watch, update]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [akash-port-operator]
    verbs: [get, list, watch, update]
  # In case somebody deletes it. A create cannot be limited to a name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
---
# Source: akash-port-operator/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: akash-port-operator-holds
  namespace: "akash-port-holds"
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: akash-port-operator-holds}
subjects:
  - {kind: ServiceAccount, name: akash-port-operator, namespace: "akash-services"}
---
# Source: akash-port-operator/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: akash-port-operator-state
  namespace: "akash-services"
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: akash-port-operator-state}
subjects:
  - {kind: ServiceAccount, name: akash-port-operator, namespace: "akash-services"}
---
# Source: akash-port-operator/templates/deployment.yaml
apiVersion: v1
kind: Service
metadata:
  name: akash-port-operator
  namespace: akash-services
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
spec:
  selector:
    app.kubernetes.io/name: akash-port-operator
  ports:
    - {name: api, port: 8080, targetPort: api}
    - {name: admin, port: 9090, targetPort: admin}
---
# Source: akash-port-operator/templates/webhook.yaml
apiVersion: v1
kind: Service
metadata:
  name: akash-port-operator-webhook
  namespace: akash-services
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
spec:
  selector:
    app.kubernetes.io/name: akash-port-operator
  ports:
    - {name: webhook, port: 8443, targetPort: webhook}
---
# Source: akash-port-operator/templates/deployment.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: akash-port-operator
  namespace: akash-services
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      app.kubernetes.io/name: akash-port-operator
  template:
    metadata:
      labels:
        app.kubernetes.io/name: akash-port-operator
        app.kubernetes.io/version: 0.4.0
    spec:
      serviceAccountName: akash-port-operator
      # A Service named akash-ports would otherwise set variables that look like flags.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: "akash-port-operator:0.4.0"
          imagePullPolicy: IfNotPresent
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 50m
              memory: 64Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          args:
            - run
            - --namespace=akash-services
            - --port-range=30100-32767
            - --bid-ttl=15m
            - --manifest-ttl=15m
            - --hold-namespace=akash-port-holds
            - --manifest-namespace=lease
            - --webhook-service=akash-port-operator-webhook
            - --drain-delay=5s
            - --log-format=text
            - --api-auth=none
          env:
            - name: AKASH_PORTS_POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - name: RUST_LOG
              value: info
            - name: AKASH_PORTS_HISTORY_DAYS
              value: "30"
            - name: AKASH_PORTS_HISTORY_MEGABYTES
              value: "8"
          ports:
            - {name: api, containerPort: 8080}
            - {name: admin, containerPort: 9090}
            - {name: webhook, containerPort: 8443}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
      affinity:
        # Preferred, so that a provider with one node can run both replicas.
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: akash-port-operator
---
# Source: akash-port-operator/templates/state.yaml
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata:
  name: akash-port-operator
  namespace: akash-services
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
---
# Source: akash-port-operator/templates/webhook.yaml
# The operator writes each clientConfig's path and caBundle. They are left out here, so that an
# upgrade keeps them. This configuration must keep its name for the same reason.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: akash-port-operator
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
webhooks:
  - name: services.ports.akash.network
    clientConfig:
      service: {name: akash-port-operator-webhook, namespace: "akash-services", port: 8443}
    admissionReviewVersions: [v1]
    failurePolicy: Ignore
    sideEffects: NoneOnDryRun
    timeoutSeconds: 2
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [services]
        operations: [CREATE, UPDATE]
        scope: Namespaced
    namespaceSelector:
      matchExpressions:
        - {key: kubernetes.io/metadata.name, operator: NotIn, values: ["akash-port-holds"]}
    objectSelector:
      matchExpressions:
        - {key: akash.network/manifest-service, operator: Exists}
    matchConditions:
      - name: has-node-ports
        expression: object.spec.type in ['NodePort', 'LoadBalancer']
      - name: changes-spec-or-is-stale
        expression: >-
          oldObject == null || object.spec != oldObject.spec ||
          object.metadata.?resourceVersion.orValue('') != oldObject.metadata.resourceVersion
  - name: pods.ports.akash.network
    clientConfig:
      service: {name: akash-port-operator-webhook, namespace: "akash-services", port: 8443}
    admissionReviewVersions: [v1]
    failurePolicy: Ignore
    sideEffects: NoneOnDryRun
    timeoutSeconds: 1
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE]
        scope: Namespaced
    namespaceSelector:
      matchExpressions:
        - {key: akash.network/lease.id.owner, operator: Exists}
    objectSelector:
      matchExpressions:
        - {key: akash.network/manifest-service, operator: Exists}
  # If the first call went to a replica that has died, this one can reach the other.
  - name: pods-again.ports.akash.network
    clientConfig:
      service: {name: akash-port-operator-webhook, namespace: "akash-services", port: 8443}
    admissionReviewVersions: [v1]
    failurePolicy: Ignore
    sideEffects: NoneOnDryRun
    timeoutSeconds: 1
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE]
        scope: Namespaced
    namespaceSelector:
      matchExpressions:
        - {key: akash.network/lease.id.owner, operator: Exists}
    objectSelector:
      matchExpressions:
        - {key: akash.network/manifest-service, operator: Exists}
        - {key: ports.akash.network/variables, operator: DoesNotExist}
---
# Source: akash-port-operator/templates/webhook.yaml
# Configurations are called in the order of their names. This one comes after policy engines, which
# may change how many NodePorts a Service needs.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: zzz-akash-port-operator
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
webhooks:
  # Other people's Services are seen too, or the apiserver could give them a promised port.
  - name: other-services.ports.akash.network
    clientConfig:
      service: {name: akash-port-operator-webhook, namespace: "akash-services", port: 8443}
    admissionReviewVersions: [v1]
    failurePolicy: Ignore
    sideEffects: NoneOnDryRun
    timeoutSeconds: 2
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [services]
        operations: [CREATE, UPDATE]
        scope: Namespaced
    namespaceSelector:
      matchExpressions:
        - {key: kubernetes.io/metadata.name, operator: NotIn, values: ["akash-port-holds"]}
    objectSelector:
      matchExpressions:
        - {key: akash.network/manifest-service, operator: DoesNotExist}
    matchConditions:
      - name: has-node-ports
        expression: object.spec.type in ['NodePort', 'LoadBalancer']
      - name: changes-spec-or-is-stale
        expression: >-
          oldObject == null || object.spec != oldObject.spec ||
          object.metadata.?resourceVersion.orValue('') != oldObject.metadata.resourceVersion
  # The second call for any Service. An answer leaves no port open, and no update stale.
  - name: services-again.ports.akash.network
    clientConfig:
      service: {name: akash-port-operator-webhook, namespace: "akash-services", port: 8443}
    admissionReviewVersions: [v1]
    failurePolicy: Ignore
    sideEffects: NoneOnDryRun
    timeoutSeconds: 1
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [services]
        operations: [CREATE, UPDATE]
        scope: Namespaced
    namespaceSelector:
      matchExpressions:
        - {key: kubernetes.io/metadata.name, operator: NotIn, values: ["akash-port-holds"]}
    matchConditions:
      - name: has-node-ports
        expression: object.spec.type in ['NodePort', 'LoadBalancer']
      - name: is-unanswered
        expression: >-
          !request.dryRun && ((object.spec.?allocateLoadBalancerNodePorts.orValue(true) &&
          object.spec.?ports.orValue([]).exists(entry, !has(entry.nodePort))) ||
          (object.spec.type == 'LoadBalancer' &&
          object.spec.?externalTrafficPolicy.orValue('') == 'Local' &&
          !has(object.spec.healthCheckNodePort)) ||
          (oldObject != null && has(object.metadata.resourceVersion) &&
          object.metadata.resourceVersion != oldObject.metadata.resourceVersion))
---
# Source: akash-port-operator/templates/policy.yaml
# Narrows what RBAC cannot. It looks at no request but those of this chart's two ServiceAccounts.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: akash-port-operator
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: ["*"]
        resources: [services, pods/eviction]
        operations: [CREATE, UPDATE, DELETE]
      - apiGroups: [networking.k8s.io]
        apiVersions: ["*"]
        resources: [networkpolicies]
        operations: [CREATE, UPDATE, DELETE]
      - apiGroups: [events.k8s.io]
        apiVersions: ["*"]
        resources: [events]
        operations: [CREATE]
  matchConditions:
    - name: by-the-operator
      expression: request.userInfo.?username.orValue('') in ['system:serviceaccount:akash-services:akash-port-operator', 'system:serviceaccount:akash-services:akash-port-operator-check']
  variables:
    - name: isOwn
      expression: >-
        request.userInfo.username == 'system:serviceaccount:akash-services:akash-port-operator' && (
        request.namespace == 'akash-port-holds' ||
        (request.namespace == 'default' && request.resource.resource == 'events') ||
        'akash.network/lease.id.owner' in namespaceObject.metadata.?labels.orValue({}))
    - name: isProbe
      expression: >-
        request.dryRun && (request.userInfo.username.endsWith('-check') ||
        (object != null && 'ports.akash.network/probe' in object.metadata.?labels.orValue({})))
  validations:
    - expression: variables.isOwn || variables.isProbe
      message: the port operator may write only in its own namespace for ports and in leases' namespaces
      reason: Forbidden
    - expression: request.resource.resource != 'networkpolicies' || request.name.startsWith('passthrough-')
      message: the port operator may write only its own NetworkPolicies
      reason: Forbidden
---
# Source: akash-port-operator/templates/policy.yaml
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: akash-port-operator
  labels:
    app.kubernetes.io/name: akash-port-operator
    app.kubernetes.io/version: "0.4.0"
spec:
  policyName: akash-port-operator
  validationActions: [Deny]
