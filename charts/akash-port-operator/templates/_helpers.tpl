{{/* A cluster has one pool of ports and so one install. Names are therefore fixed. */}}

{{- define "ports.selector" -}}
app.kubernetes.io/name: akash-port-operator
{{- end }}

{{- define "ports.labels" -}}
{{ include "ports.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* The metadata of an object that has the chart's name and the release's namespace. */}}
{{- define "ports.metadata" -}}
name: akash-port-operator
namespace: {{ .Release.Namespace }}
labels:
  {{- include "ports.labels" . | nindent 2 }}
{{- end }}

{{- define "ports.subjects" -}}
subjects:
  - {kind: ServiceAccount, name: akash-port-operator, namespace: {{ .Release.Namespace | quote }}}
{{- end }}
