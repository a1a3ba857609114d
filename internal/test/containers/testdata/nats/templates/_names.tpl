{{- define "nats.fullname" }}{{ .Release.Name }}-nats{{ end }}
{{- define "nats.selectorLabels" }}app.kubernetes.io/name: nats{{ end }}
