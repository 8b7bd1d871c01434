{{- $api := .Values.api }}
{{- if and (or $api.httpRoute.enabled $api.ingress.enabled) (not $api.hostname) }}
{{- fail "set api.hostname, for example to ports.ingress.<your domain>" }}
{{- end }}
{{- if $api.httpRoute.enabled }}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "ports.metadata" . | nindent 2 }}
spec:
  parentRefs:
    {{- toYaml $api.httpRoute.parentRefs | nindent 4 }}
  hostnames: [{{ quote $api.hostname }}]
  rules:
    - backendRefs:
        - {name: akash-port-operator, port: 8080}
{{- end }}
{{- if $api.ingress.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "ports.metadata" . | nindent 2 }}
  {{- with $api.ingress.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  ingressClassName: {{ quote $api.ingress.className }}
  {{- with $api.ingress.tlsSecret }}
  tls:
    - {secretName: {{ quote . }}, hosts: [{{ quote $api.hostname }}]}
  {{- end }}
  rules:
    - host: {{ quote $api.hostname }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: akash-port-operator, port: {name: api}}
{{- end }}
