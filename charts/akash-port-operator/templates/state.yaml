{{- $holds := .Values.holdNamespace }}
{{- if or (has $holds (list "default" "akash-services" .Release.Namespace .Values.manifestNamespace)) (hasPrefix "kube-" $holds) }}
{{- fail "holdNamespace must be a namespace of its own: uninstalling deletes it" }}
{{- end -}}
apiVersion: v1
kind: Namespace
metadata:
  name: {{ $holds | quote }}
  labels:
    {{- include "ports.labels" . | nindent 4 }}
    pod-security.kubernetes.io/enforce: restricted
---
# The operator fills in these two. They are made here so that they go with the release, and so
# that the operator needs no right to create Secrets.
apiVersion: v1
kind: Secret
metadata:
  name: akash-port-operator-tls
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "ports.labels" . | nindent 4 }}
---
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata:
  {{- include "ports.metadata" . | nindent 2 }}
