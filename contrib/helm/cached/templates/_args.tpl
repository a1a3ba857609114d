{{/* The daemon's command line. */}}
{{- define "cached.args" -}}
- --listen=http=:{{ .Values.ports.http }},HTTP
{{- with .Values.ports.proxy }}
- --listen=proxy=:{{ . }},PROXY
{{- end }}
- --admin=:{{ .Values.ports.admin }}
- --secret=/etc/cached/admin/secret
- --metrics=:{{ .Values.ports.metrics }}
- --vcl=/etc/varnish/default.vcl
- --watch-vcl
- --storage=malloc,{{ include "cached.memoryStore" . }}M
{{- if .Values.disk.enabled }}
- --storage=disk,/var/lib/cached/disk,{{ include "cached.diskStore" . }}M
{{- end }}
{{- include "cached.clusterArgs" . }}
- --log-format={{ .Values.log.format }}
{{- with .Values.log.access }}
- --access-log=-
- --access-log-format={{ . }}
{{- with $.Values.log.proxies }}
- {{ include "cached.literal" (print "--access-log-proxies=" (join "," .)) }}
{{- end }}
{{- end }}
- --param=resolve_later=on
- --param=shutdown_delay={{ int64 .Values.drain.delaySeconds }}
- --param=shutdown_timeout={{ int64 .Values.drain.timeoutSeconds }}
{{- range $name, $value := .Values.params }}
{{- /* As JSON, a large number has no exponent. */}}
- {{ include "cached.literal" (printf "--param=%s=%s" $name (kindIs "string" $value | ternary $value (toJson $value))) }}
{{- end }}
{{- range .Values.extraArgs }}
- {{ toJson . }}
{{- end }}
{{- end -}}

{{- define "cached.clusterArgs" -}}
{{- if .Values.nats.enabled }}
{{- $nats := .Values.nats }}
{{- $service := $nats.service.name | default (include "nats.fullname" .Subcharts.nats) }}
{{- $namespace := $nats.namespaceOverride | default .Release.Namespace }}
- --cluster=nats://{{ $service }}.{{ $namespace }}.svc:{{ $nats.config.nats.port }}
{{- /* The first pod may come up before all servers have. */}}
- --cluster-replicas={{ $nats.config.cluster.enabled | ternary (min 3 $nats.config.cluster.replicas) 1 }}
{{- end }}
{{- range .Values.cluster.urls }}
- {{ include "cached.literal" (print "--cluster=" .) }}
{{- end }}
{{- if or .Values.nats.enabled .Values.cluster.urls }}
{{- $usual := printf "%s_%s" .Release.Namespace (include "cached.fullname" .) }}
{{- if gt (len $usual) 64 }}{{ $usual = printf "%s_%s" (trunc 55 $usual) (sha256sum $usual | trunc 8) }}{{ end }}
- --cluster-name={{ .Values.cluster.name | default $usual }}
{{- end }}
{{- if include "cached.clusterSecret" . }}
- --cluster-password-file=/etc/cached/cluster/password
{{- end }}
{{- end -}}

{{/* An argument in which neither YAML nor Kubernetes's $(NAME) finds anything to act on. */}}
{{- define "cached.literal" -}}
{{ replace "$" "$$" . | toJson }}
{{- end -}}
