{{- if (.Values.tls.certManager).enabled }}
{{- if .Values.tls.existingSecret }}
{{- fail "set tls.existingSecret or tls.certManager.enabled, and not both" }}
{{- end }}
{{- $issuer := .Values.tls.certManager.issuerRef }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "ports.metadata" . | nindent 2 }}
spec:
  secretName: {{ include "ports.tlsSecret" . }}
  commonName: akash-port-operator
  dnsNames: [akash-port-operator-webhook.{{ .Release.Namespace }}.svc]
  issuerRef: {{ $issuer | default (dict "kind" "Issuer" "name" "akash-port-operator") | toJson }}
{{- if not $issuer }}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "ports.metadata" . | nindent 2 }}
spec:
  selfSigned: {}
{{- end }}
{{- end }}
