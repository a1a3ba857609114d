{{- if and .Values.nats.enabled .Values.cluster.networkPolicy -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "cached.fullname" . }}-nats
  namespace: {{ .Values.nats.namespaceOverride | default .Release.Namespace | quote }}
  labels:
    {{- include "cached.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "nats.selectorLabels" .Subcharts.nats | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              {{- include "nats.selectorLabels" .Subcharts.nats | nindent 14 }}
    - ports:
        - port: nats
        - port: monitor
        - port: prom-metrics
{{- end }}
