{{- include "cached.check" . -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "cached.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "cached.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  serviceName: {{ include "cached.headless" . }}
  # No pod needs another to start. Updates still take one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "cached.selector" . | nindent 6 }}
  template:
    metadata:
      # Nothing here depends on the VCL, so that a change to it replaces no pod.
      labels:
        {{- merge (include "cached.selector" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- $annotations := deepCopy .Values.podAnnotations }}
      {{- if .Values.metrics.annotations }}
      {{- $annotations = merge $annotations (dict "prometheus.io/scrape" "true" "prometheus.io/port" (toString .Values.ports.metrics)) }}
      {{- end }}
      {{- with $annotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ include "cached.gracePeriod" . }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- range $key := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
      {{- with get $.Values $key }}
      {{- dict $key . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- if not .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "cached.selector" . | nindent 14 }}
      {{- end }}
      containers:
        - name: cached
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/usr/bin/cached]
          args:
            {{- include "cached.args" . | nindent 12 }}
          {{- with .Values.extraEnv }}
          env:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            {{- range $name, $port := .Values.ports }}
            {{- if $port }}
            - {name: {{ $name }}, containerPort: {{ $port }}}
            {{- end }}
            {{- end }}
          # /healthz does not wait for NATS or for a disk store, which a restart would not hurry.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 3
            timeoutSeconds: 3
            failureThreshold: 3
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          # None has a subPath, which would keep updates from arriving.
          volumeMounts:
            - {name: vcl, mountPath: /etc/varnish, readOnly: true}
            - {name: admin, mountPath: /etc/cached/admin, readOnly: true}
            {{- if include "cached.clusterSecret" . }}
            - {name: cluster, mountPath: /etc/cached/cluster, readOnly: true}
            {{- end }}
            - {name: work, mountPath: /var/lib/varnish}
            - {name: state, mountPath: /var/lib/cached}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: vcl
          configMap: {name: {{ include "cached.configMap" . | quote }}}
        - name: admin
          secret: {secretName: {{ include "cached.adminSecret" . | quote }}, defaultMode: 288} # 0440
        {{- with include "cached.clusterSecret" . }}
        - name: cluster
          secret: {secretName: {{ quote . }}, defaultMode: 288}
        {{- end }}
        # In memory, because the transaction log holds visitors' cookies.
        - name: work
          emptyDir: {medium: Memory}
        {{- if not .Values.disk.enabled }}
        # A cluster's outbox, which then outlasts a crash of the container.
        - name: state
          emptyDir: {}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  {{- if .Values.disk.enabled }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.disk.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.disk.size }}
  {{- end }}
