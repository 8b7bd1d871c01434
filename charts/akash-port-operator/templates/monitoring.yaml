{{- define "ports.monitoringMetadata" -}}
{{ include "ports.metadata" . }}
  {{- with .Values.monitoring.labels }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
{{- if .Values.monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "ports.monitoringMetadata" . | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "ports.selector" . | nindent 6 }}
  endpoints:
    - port: admin
{{- end }}
{{- if .Values.monitoring.prometheusRule }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "ports.monitoringMetadata" . | nindent 2 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | replace "> 0.9" (printf "> %v" .Values.monitoring.poolAlertThreshold) | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "ports.monitoringMetadata" . | nindent 2 }}
    grafana_dashboard: "1"
data:
  akash-ports.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
