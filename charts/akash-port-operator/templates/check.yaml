{{- /* `helm template` finds nothing by lookup. Its output has no test, which kubectl would take for a plain pod. */}}
{{- if and (include "ports.on" .Values.helmTest) (lookup "v1" "Namespace" "" "kube-system") }}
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
      env:
        - {name: AKASH_PORTS_CHECK_POD, value: {{ $name }}}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "ports.labels" . | nindent 4 }}
{{- range $suffix, $namespace := dict "" "" "-probe" "default" "-pod" .Release.Namespace }}
{{- $kind := empty $namespace | ternary "ClusterRole" "Role" }}
{{- range $object := list $kind (print $kind "Binding") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $object }}
metadata:
  name: {{ $name }}{{ $suffix }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "ports.labels" $ | nindent 4 }}
{{- if ne $object $kind }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}{{ $suffix }}}
subjects: [{{ $subject }}]
{{- else if eq $suffix "-probe" }}
# For the dry run that asks whether the webhook answers.
rules:
  - {apiGroups: [""], resources: [services], verbs: [create]}
{{- else if eq $suffix "-pod" }}
# The pod makes the Deployment its owner, so that it goes at an uninstall.
rules:
  - {apiGroups: [""], resources: [pods], resourceNames: [{{ $name }}], verbs: [patch, delete]}
  {{- with include "ports.tlsSecret" $ }}
  # For `akash-ports check`, to see that it is there.
  - {apiGroups: [""], resources: [secrets], resourceNames: [{{ quote . }}], verbs: [list]}
  {{- end }}
{{- else }}
rules:
  - {apiGroups: [akash.network], resources: [portreservations, manifests], verbs: [list]}
  - {apiGroups: [""], resources: [services, namespaces, pods, nodes], verbs: [list]}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [list]}
  {{- include "ports.ownObjects" $ }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
