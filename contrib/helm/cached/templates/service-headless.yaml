apiVersion: v1
kind: Service
metadata:
  name: {{ include "cached.headless" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "cached.labels" . | nindent 4 }}
    app.kubernetes.io/component: pods
spec:
  clusterIP: None
  # A pod that is starting or draining holds pages too, so invalidations must reach it.
  publishNotReadyAddresses: true
  selector:
    {{- include "cached.selector" . | nindent 4 }}
  ports:
    {{- range $name := list "http" "admin" "metrics" }}
    - {name: {{ $name }}, port: {{ get $.Values.ports $name }}, targetPort: {{ $name }}}
    {{- end }}
