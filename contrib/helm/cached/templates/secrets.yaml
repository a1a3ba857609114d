{{- $keys := dict }}
{{- if not .Values.admin.existingSecret }}
{{- $_ := set $keys (include "cached.adminSecret" .) "secret" }}
{{- end }}
{{- if and .Values.nats.enabled (not .Values.global.clusterSecret) }}
{{- $_ := set $keys (include "cached.clusterSecret" .) "password" }}
{{- end }}
{{- range $name, $key := $keys }}
{{- /* NATS reads a token as configuration, where one that starts with a digit may be a number. */}}
{{- $new := print (randAlpha 1) (randAlphaNum 47) | b64enc }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "cached.labels" $ | nindent 4 }}
data:
  {{ $key }}: {{ lookup "v1" "Secret" $.Release.Namespace $name | dig "data" $key $new | quote }}
{{- end }}
