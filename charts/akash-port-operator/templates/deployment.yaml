{{- $routes := compact (list (ternary "HTTPRoute" "" .Values.api.httpRoute.enabled) (ternary "Ingress" "" .Values.api.ingress.enabled)) -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "ports.metadata" . | nindent 2 }}
  {{- with $routes }}
  annotations:
    # For `akash-ports check`, which misses them if they are deleted.
    ports.akash.network/routes: {{ join "," . }}
  {{- end }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      {{- include "ports.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "ports.labels" . | fromYaml) (.Values.podLabels | default dict) | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: akash-port-operator
      {{- include "ports.pod" . | nindent 6 }}
      containers:
        - name: operator
          {{- include "ports.container" . | nindent 10 }}
          args:
            - run
            - --namespace={{ .Release.Namespace }}
            - --port-range={{ .Values.portRange }}
            - --bid-ttl={{ .Values.bidTTL }}
            - --manifest-ttl={{ .Values.manifestTTL }}
            - --hold-namespace={{ .Values.holdNamespace }}
            - --manifest-namespace={{ .Values.manifestNamespace }}
            - --webhook-service=akash-port-operator-webhook
            - --drain-delay=5s
            - --log-format={{ .Values.log.format }}
            - --api-auth={{ .Values.api.auth }}
            {{- with .Values.publicHost }}
            - {{ print "--public-host=" . | quote }}
            {{- end }}
            {{- with .Values.provider }}
            - --provider={{ . }}
            - --owner-port-limit={{ $.Values.limits.ownerPorts }}
            - --open-bid-share={{ $.Values.limits.openBidShare }}
            {{- end }}
            {{- if not .Values.protocolPairs }}
            - --no-protocol-pairs
            {{- end }}
            {{- if not (include "ports.on" .Values.evictPods) }}
            - --no-evictions
            {{- end }}
            {{- if not (include "ports.on" .Values.passthrough) }}
            - --no-passthrough
            {{- end }}
            {{- if not (include "ports.on" .Values.fillOtherServices) }}
            - --no-fill-other-services
            {{- end }}
            {{- if include "ports.tlsSecret" . }}
            - --tls-cert-file=/tls/tls.crt
            - --tls-key-file=/tls/tls.key
            - --tls-ca-file=/tls/ca.crt
            {{- end }}
          env:
            - name: AKASH_PORTS_POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - name: RUST_LOG
              value: {{ .Values.log.level }}
            {{- /* Not as flags, which the image of an earlier release would refuse. */}}
            {{- range $setting, $number := .Values.history }}
            - name: AKASH_PORTS_HISTORY_{{ upper $setting }}
              value: {{ quote $number }}
            {{- end }}
            {{- if .Values.nodeSecret }}
            - name: AKASH_PORTS_NODE
              valueFrom:
                secretKeyRef: {name: {{ quote .Values.nodeSecret }}, key: node}
            {{- else if .Values.node }}
            - name: AKASH_PORTS_NODE
              value: {{ quote .Values.node }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: api, containerPort: 8080}
            - {name: admin, containerPort: 9090}
            - {name: webhook, containerPort: 8443}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          {{- with include "ports.tlsSecret" . }}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: {{ quote . }}}
          {{- end }}
      {{- with .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      affinity:
        {{- if .Values.affinity }}
        {{- toYaml .Values.affinity | nindent 8 }}
        {{- else }}
        # Preferred, so that a provider with one node can run both replicas.
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- include "ports.selector" . | nindent 20 }}
        {{- end }}
{{- if .Values.disruptionBudget }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "ports.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "ports.selector" . | nindent 6 }}
{{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "ports.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "ports.selector" . | nindent 4 }}
  ports:
    - {name: api, port: 8080, targetPort: api}
    - {name: admin, port: 9090, targetPort: admin}
