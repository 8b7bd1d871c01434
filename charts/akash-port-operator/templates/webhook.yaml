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
{{- /* A write waits for both calls together no longer than its value of webhookTimeoutSeconds. */}}
{{- $timeouts := dict }}
{{- range $resource, $default := dict "services" 3 "pods" 2 }}
{{- $total := get ($.Values.webhookTimeoutSeconds | default dict) $resource | default $default | int }}
{{- $second := min (sub $total 1) (max 1 (div $total 3)) }}
{{- $_ := set $timeouts $resource (dict "first" (sub $total $second) "second" $second) }}
{{- end }}
---
# The operator writes each clientConfig's path and caBundle. They are left out here, so that an
# upgrade keeps them. This configuration must keep its name for the same reason.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: akash-port-operator
  labels:
    {{- include "ports.labels" . | nindent 4 }}
webhooks:
  - name: services.ports.akash.network
    {{- include "ports.serviceWebhook" (list . $timeouts.services.first "Exists") | nindent 4 }}
  - name: pods.ports.akash.network
    {{- include "ports.podWebhook" (list . $timeouts.pods.first) | nindent 4 }}
  {{- if $timeouts.pods.second }}
  # If the first call went to a replica that has died, this one can reach the other.
  - name: pods-again.ports.akash.network
    {{- include "ports.podWebhook" (list . $timeouts.pods.second) | nindent 4 }}
        - {key: ports.akash.network/variables, operator: DoesNotExist}
  {{- end }}
---
# Configurations are called in the order of their names. This one comes after policy engines, which
# may change how many NodePorts a Service needs.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: zzz-akash-port-operator
  labels:
    {{- include "ports.labels" . | nindent 4 }}
webhooks:
  # Other people's Services are seen too, or the apiserver could give them a promised port.
  - name: other-services.ports.akash.network
    {{- include "ports.serviceWebhook" (list . $timeouts.services.first "DoesNotExist") | nindent 4 }}
  {{- if $timeouts.services.second }}
  # The second call for any Service. An answer leaves no port open, and no update stale.
  - name: services-again.ports.akash.network
    {{- include "ports.serviceWebhook" (list . $timeouts.services.second "") | nindent 4 }}
      - name: is-unanswered
        expression: >-
          !request.dryRun && ((object.spec.?allocateLoadBalancerNodePorts.orValue(true) &&
          object.spec.?ports.orValue([]).exists(entry, !has(entry.nodePort))) ||
          (object.spec.type == 'LoadBalancer' &&
          object.spec.?externalTrafficPolicy.orValue('') == 'Local' &&
          !has(object.spec.healthCheckNodePort)) ||
          (oldObject != null && has(object.metadata.resourceVersion) &&
          object.metadata.resourceVersion != oldObject.metadata.resourceVersion))
  {{- end }}
