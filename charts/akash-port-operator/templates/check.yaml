{{- if include "ports.on" .Values.helmTest }}
{{- $name := "akash-port-operator-check" }}
{{- $subject := dict "kind" "ServiceAccount" "name" $name "namespace" .Release.Namespace | toJson -}}
# It has none of the chart's labels, or the operator's Services would select it.
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  annotations:
    helm.sh/hook: test
spec:
  serviceAccountName: {{ $name }}
  restartPolicy: Never
  {{- include "ports.pod" . | nindent 2 }}
  containers:
    - name: check
      {{- include "ports.container" . | nindent 6 }}
      command: [/usr/local/bin/akash-ports, check, --patience=30]
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "ports.labels" . | nindent 4 }}
{{- range $kind := list "ClusterRole" "Role" }}
{{- range $object := list $kind (print $kind "Binding") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $object }}
metadata:
  name: {{ $name }}
  {{- if eq $kind "Role" }}
  namespace: default
  {{- end }}
  labels:
    {{- include "ports.labels" $ | nindent 4 }}
{{- if eq $object "ClusterRole" }}
rules:
  - {apiGroups: [akash.network], resources: [portreservations, manifests], verbs: [list]}
  - {apiGroups: [""], resources: [services, namespaces], verbs: [list]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [akash-port-operator], verbs: [list]}
{{- else if eq $object "Role" }}
# For the dry run that asks whether the webhook answers.
rules:
  - {apiGroups: [""], resources: [services], verbs: [create]}
{{- else }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}}
subjects: [{{ $subject }}]
{{- end }}
{{- end }}
{{- end }}
{{- end }}
