{{- $account := printf "system:serviceaccount:%s:akash-port-operator" .Release.Namespace -}}
# Narrows what RBAC cannot. It looks at no request but those of this chart's two ServiceAccounts.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: akash-port-operator
  labels:
    {{- include "ports.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: ["*"]
        resources: [services, pods/eviction]
        operations: [CREATE, UPDATE, DELETE]
      - apiGroups: [networking.k8s.io]
        apiVersions: ["*"]
        resources: [networkpolicies]
        operations: [CREATE, UPDATE, DELETE]
      - apiGroups: [events.k8s.io]
        apiVersions: ["*"]
        resources: [events]
        operations: [CREATE]
  matchConditions:
    - name: by-the-operator
      expression: request.userInfo.?username.orValue('') in ['{{ $account }}', '{{ $account }}-check']
  variables:
    - name: isOwn
      expression: >-
        request.userInfo.username == '{{ $account }}' && (
        request.namespace == '{{ .Values.holdNamespace }}' ||
        (request.namespace == 'default' && request.resource.resource == 'events') ||
        'akash.network/lease.id.owner' in namespaceObject.metadata.?labels.orValue({}))
    - name: isProbe
      expression: >-
        request.dryRun && (request.userInfo.username.endsWith('-check') ||
        (object != null && 'ports.akash.network/probe' in object.metadata.?labels.orValue({})))
  validations:
    - expression: variables.isOwn || variables.isProbe
      message: the port operator may write only in its own namespace for ports and in leases' namespaces
      reason: Forbidden
    - expression: request.resource.resource != 'networkpolicies' || request.name.startsWith('passthrough-')
      message: the port operator may write only its own NetworkPolicies
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: akash-port-operator
  labels:
    {{- include "ports.labels" . | nindent 4 }}
spec:
  policyName: akash-port-operator
  validationActions: [Deny]
