{{- if not .Values.vcl.existingConfigMap -}}
{{- $backend := "none;" -}}
{{- with .Values.backend }}{{ $backend = printf "{ .host = \"%s\"; }" . }}{{ end -}}
{{- $main := .Values.vcl.main | default (printf "vcl 4.1;\nbackend default %s\n" $backend) -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "cached.configMap" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "cached.labels" . | nindent 4 }}
data:
  {{- /* As JSON, a text keeps its white space to the last byte. */}}
  {{- range $name, $text := merge (dict "default.vcl" $main) .Values.vcl.includes }}
  {{ quote $name }}: {{ toJson $text }}
  {{- end }}
{{- end }}
