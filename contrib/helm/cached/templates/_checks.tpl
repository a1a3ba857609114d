{{/* Refuses values that contradict each other. values.schema.json checks each by itself. */}}
{{- define "cached.check" -}}
{{- $vcl := .Values.vcl -}}
{{- if gt (list .Values.backend $vcl.main $vcl.existingConfigMap | compact | len) 1 -}}
{{- fail "give only one of backend, vcl.main and vcl.existingConfigMap" -}}
{{- end -}}
{{- if and $vcl.includes (not $vcl.main) -}}
{{- fail "vcl.includes needs vcl.main" -}}
{{- end -}}
{{- if and .Values.nats.enabled .Values.cluster.urls -}}
{{- fail "give either nats.enabled or cluster.urls" -}}
{{- end -}}
{{- if and .Values.disk.enabled (not (or .Values.nats.enabled .Values.cluster.urls .Values.disk.acceptMissedInvalidations)) -}}
{{- fail "a pod with a disk store would come back with the pages that were invalidated while it was down: set nats.enabled or cluster.urls, or else disk.acceptMissedInvalidations" -}}
{{- end -}}
{{- end -}}
