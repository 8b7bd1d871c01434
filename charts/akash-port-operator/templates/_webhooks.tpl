{{/* What all our webhooks have. It takes the chart's context, the timeout, the resource and its operations. */}}
{{- define "ports.webhook" -}}
clientConfig:
  service: {name: akash-port-operator-webhook, namespace: {{ (first .).Release.Namespace | quote }}, port: 8443}
admissionReviewVersions: [v1]
failurePolicy: Ignore
sideEffects: NoneOnDryRun
timeoutSeconds: {{ index . 1 }}
rules:
  - apiGroups: [""]
    apiVersions: [v1]
    resources: [{{ index . 2 }}]
    operations: [{{ index . 3 }}]
    scope: Namespaced
{{- end }}

{{/* It takes the chart's context and the timeout, and ends with the list of labels to match. */}}
{{- define "ports.podWebhook" -}}
{{ include "ports.webhook" (list (first .) (index . 1) "pods" "CREATE") }}
namespaceSelector:
  matchExpressions:
    - {key: akash.network/lease.id.owner, operator: Exists}
objectSelector:
  matchExpressions:
    - {key: akash.network/manifest-service, operator: Exists}
{{- end }}

{{/*
It takes the chart's context, the timeout, and for a first call whether the provider's label Exists
or DoesNotExist. It ends with the list of conditions. A stale write is matched because one of our
own may have outdated it, and it can then be brought up to date.
*/}}
{{- define "ports.serviceWebhook" -}}
{{ include "ports.webhook" (list (first .) (index . 1) "services" "CREATE, UPDATE") }}
namespaceSelector:
  matchExpressions:
    - {key: kubernetes.io/metadata.name, operator: NotIn, values: [{{ (first .).Values.holdNamespace | quote }}]}
{{- with index . 2 }}
objectSelector:
  matchExpressions:
    - {key: akash.network/manifest-service, operator: {{ . }}}
{{- end }}
matchConditions:
  - name: has-node-ports
    expression: object.spec.type in ['NodePort', 'LoadBalancer']
  {{- if index . 2 }}
  - name: changes-spec-or-is-stale
    expression: >-
      oldObject == null || object.spec != oldObject.spec ||
      object.metadata.?resourceVersion.orValue('') != oldObject.metadata.resourceVersion
  {{- end }}
{{- end }}
