{{/* A quantity such as 1.5Gi, in whole mebibytes. */}}
{{- define "cached.mebibytes" -}}
{{- $units := dict "M" 1e6 "G" 1e9 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $unit := regexFind "[A-Za-z]+$" . -}}
{{- divf (mulf (trimSuffix $unit .) (get $units $unit)) 1048576 | floor | int64 -}}
{{- end -}}

{{/*
The size of the memory store, in mebibytes. The daemon needs 15% more, 24 MiB, and its
transaction log. It would refuse a store that does not fit, but only once it is deployed.
*/}}
{{- define "cached.memoryStore" -}}
{{- $limit := include "cached.mebibytes" .Values.resources.limits.memory | int64 -}}
{{- $log := min 80 (div $limit 8) -}}
{{- $largest := div (mul (sub $limit (add 24 $log)) 100) 115 -}}
{{- $size := div (mul $largest 80) 100 -}}
{{- with .Values.memoryStore }}{{ $size = include "cached.mebibytes" . | int64 }}{{ end -}}
{{- if lt $limit 64 -}}
{{- fail "resources.limits.memory must be at least 64Mi" -}}
{{- else if or (lt $size 1) (gt $size $largest) -}}
{{- fail (printf "memoryStore must be from 1Mi to %dMi, to fit in resources.limits.memory" $largest) -}}
{{- end -}}
{{- $size -}}
{{- end -}}

{{/* The rest of the volume is for the file system itself, and for the state directory. */}}
{{- define "cached.diskStore" -}}
{{- div (mul (include "cached.mebibytes" .Values.disk.size | int64) 90) 100 -}}
{{- end -}}

{{/*
The longest that a stop takes: the delay, the timeout for the requests, that again for
a cluster's outbox and for a disk store, and 15 s for closing.
*/}}
{{- define "cached.gracePeriod" -}}
{{- $timeouts := list true (or .Values.nats.enabled .Values.cluster.urls) .Values.disk.enabled | compact | len -}}
{{- add .Values.drain.delaySeconds (mul .Values.drain.timeoutSeconds $timeouts) 15 -}}
{{- end -}}
