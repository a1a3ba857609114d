{{/* A StatefulSet's name may have 52 characters, since a label adds a hash to it. */}}
{{- define "cached.fullname" -}}
{{- $usual := contains "cached" .Release.Name | ternary .Release.Name (printf "%s-cached" .Release.Name) -}}
{{- .Values.fullnameOverride | default $usual | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "cached.headless" -}}
{{ include "cached.fullname" . }}-pods
{{- end -}}

{{- define "cached.configMap" -}}
{{ .Values.vcl.existingConfigMap | default (printf "%s-vcl" (include "cached.fullname" .)) }}
{{- end -}}

{{- define "cached.adminSecret" -}}
{{ .Values.admin.existingSecret | default (printf "%s-admin" (include "cached.fullname" .)) }}
{{- end -}}

{{/* It is empty if NATS needs no password. values.yaml gives NATS's chart the same name. */}}
{{- define "cached.clusterSecret" -}}
{{- if .Values.nats.enabled -}}
{{ .Values.global.clusterSecret | default (printf "%s-cluster-token" .Release.Name) }}
{{- else if .Values.cluster.urls -}}
{{ .Values.global.clusterSecret }}
{{- end -}}
{{- end -}}

{{- define "cached.selector" -}}
app.kubernetes.io/name: cached
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "cached.labels" -}}
{{ include "cached.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}
