{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "ports.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "ports.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: api}]
    - ports: [{port: admin}]
      from:
        - namespaceSelector:
            matchExpressions:
              - key: kubernetes.io/metadata.name
                operator: In
                values: {{ append .Values.networkPolicy.adminNamespaces .Release.Namespace | toJson }}
    - ports: [{port: webhook}]
      {{- with .Values.networkPolicy.apiserverCIDRs }}
      from:
        - podSelector:
            matchLabels:
              {{- include "ports.selector" $ | nindent 14 }}
        {{- range . }}
        - ipBlock: {cidr: {{ quote . }}}
        {{- end }}
      {{- end }}
{{- end }}
