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

{{/* What the operator's pods and the test's have in common. */}}
{{- define "ports.pod" -}}
# A Service named akash-ports would otherwise set variables that look like flags.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- range $field, $value := pick .Values "priorityClassName" "nodeSelector" "tolerations" }}
{{- if $value }}
{{ dict $field $value | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{- define "ports.container" -}}
{{- if .Values.image.digest -}}
image: "{{ .Values.image.repository }}@{{ .Values.image.digest }}"
{{- else -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
{{- end }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
resources:
  {{- toYaml .Values.resources | nindent 2 }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{/* For a value whose default is true. After `--reuse-values` from an older release it is missing. */}}
{{- define "ports.on" }}{{ if ne (toString .) "false" }}true{{ end }}{{ end }}

{{/* What `akash-ports check` reads besides the leases' objects, in the operator's pods and the test's. */}}
{{- define "ports.ownObjects" -}}
{{- range $resource, $group := dict "httproutes" "gateway.networking.k8s.io" "ingresses" "networking.k8s.io" "leases" "coordination.k8s.io" "deployments" "apps" "validatingadmissionpolicies" "admissionregistration.k8s.io" "validatingadmissionpolicybindings" "admissionregistration.k8s.io" }}
  - {apiGroups: [{{ $group }}], resources: [{{ $resource }}], resourceNames: [akash-port-operator], verbs: [list]}
{{- end }}
{{- end }}

{{/* The Secret with the webhook's certificate. Empty if the operator issues its own. */}}
{{- define "ports.tlsSecret" -}}
{{- if (.Values.tls.certManager).enabled }}akash-port-operator-webhook{{ else }}{{ .Values.tls.existingSecret }}{{ end }}
{{- end }}
