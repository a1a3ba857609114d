apiVersion: v1
kind: Service
metadata:
  name: {{ include "cached.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "cached.labels" . | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "cached.selector" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
    {{- if .Values.ports.proxy }}
    - {name: proxy, port: {{ .Values.service.proxyPort }}, targetPort: proxy}
    {{- end }}
