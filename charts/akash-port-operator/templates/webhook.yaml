apiVersion: v1
kind: Service
metadata:
  name: akash-port-operator-webhook
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "ports.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "ports.selector" . | nindent 4 }}
  ports:
    - {name: webhook, port: 8443, targetPort: webhook}
---
# The operator writes each clientConfig's path and caBundle. They are left out here, so that an
# upgrade keeps them.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: akash-port-operator
  labels:
    {{- include "ports.labels" . | nindent 4 }}
webhooks:
  {{- range $resource := list "services" "pods" }}
  - name: {{ $resource }}.ports.akash.network
    clientConfig:
      service: {name: akash-port-operator-webhook, namespace: {{ $.Release.Namespace | quote }}, port: 8443}
    admissionReviewVersions: [v1]
    failurePolicy: Ignore
    sideEffects: NoneOnDryRun
    timeoutSeconds: {{ get ($.Values.webhookTimeoutSeconds | default dict) $resource | default (eq $resource "pods" | ternary 2 3) }}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [{{ $resource }}]
        scope: Namespaced
    {{- if eq $resource "services" }}
        operations: [CREATE, UPDATE]
    # Other people's Services are seen too, or the apiserver could give them a promised port.
    namespaceSelector:
      matchExpressions:
        - {key: kubernetes.io/metadata.name, operator: NotIn, values: [{{ $.Values.holdNamespace | quote }}]}
    matchConditions:
      - name: has-node-ports
        expression: object.spec.type in ['NodePort', 'LoadBalancer']
      - name: changes-spec-or-is-stale
        expression: >-
          oldObject == null || object.spec != oldObject.spec ||
          object.metadata.?resourceVersion.orValue('') != oldObject.metadata.resourceVersion
    {{- else }}
        operations: [CREATE]
    namespaceSelector:
      matchExpressions:
        - {key: akash.network/lease.id.owner, operator: Exists}
    objectSelector:
      matchExpressions:
        - {key: akash.network/manifest-service, operator: Exists}
    {{- end }}
  {{- end }}
