apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "ports.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: akash-port-operator
  labels:
    {{- include "ports.labels" . | nindent 4 }}
rules:
  - apiGroups: [akash.network]
    resources: [portreservations]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [akash.network]
    resources: [portreservations/status]
    verbs: [update]
  # Not a Role: the provider's namespace may not exist yet.
  - apiGroups: [akash.network]
    resources: [manifests]
    verbs: [get, list, watch]
  # Leases' namespaces come and go, so RBAC cannot narrow writes to them. The admission policy does.
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch, patch]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get, list, watch]
  # To find those that lack their variables, and those that have host ports.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  {{- if include "ports.on" .Values.evictPods }}
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  {{- end }}
  # A new pod is not evicted before its ReplicaSet has counted it, or it might get no successor.
  - apiGroups: [apps]
    resources: [replicasets]
    verbs: [get]
  # No pod is evicted from a node on which its successor could not run, and a node's address is no leased IP.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  # A second protocol is added only where a quota has room for it.
  - apiGroups: [""]
    resources: [resourcequotas]
    verbs: [list, watch]
  # To open the ports that have passthrough.
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [list, watch, create, update, delete]
  # For the admin in the default namespace, and for tenants in their own.
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [akash-port-operator, zzz-akash-port-operator]
    verbs: [get, list, watch, update]
  {{- include "ports.ownObjects" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: akash-port-operator
  labels:
    {{- include "ports.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: akash-port-operator}
{{ include "ports.subjects" . }}
{{- range $role, $namespace := dict "state" .Release.Namespace "holds" .Values.holdNamespace }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: akash-port-operator-{{ $role }}
  namespace: {{ $namespace | quote }}
  labels:
    {{- include "ports.labels" $ | nindent 4 }}
rules:
  {{- if eq $role "state" }}
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [akash-port-operator-tls]
    verbs: [get, list, watch, update]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [akash-port-operator]
    verbs: [get, list, watch, update]
  # In case somebody deletes it. A create cannot be limited to a name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  {{- with include "ports.tlsSecret" $ }}
  # For `akash-ports check`, to see that it is there.
  - {apiGroups: [""], resources: [secrets], resourceNames: [{{ quote . }}], verbs: [list]}
  {{- end }}
  {{- else }}
  # To ask about ports, and to delete the holds of releases before 0.3.0.
  - apiGroups: [""]
    resources: [services]
    verbs: [create, delete]
  # The history of ports.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, create, update, delete]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: akash-port-operator-{{ $role }}
  namespace: {{ $namespace | quote }}
  labels:
    {{- include "ports.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: akash-port-operator-{{ $role }}}
{{ include "ports.subjects" $ }}
{{- end }}
