# docs/containers.md explains the choices behind these values.

image:
  # No image is published: build the Dockerfile, and push it where your nodes can pull.
  repository: cached
  # By default, the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

replicas: 2
# By default RELEASE-cached, or the release's name if that has "cached" in it.
fullnameOverride: ""

# Give one of backend, vcl.main and vcl.existingConfigMap. A change to the VCL reaches
# the running pods, which keep their objects.
# HOST:PORT, served by the built-in VCL.
backend: ""
vcl:
  # The text of default.vcl, as from --set-file vcl.main=site.vcl.
  main: ""
  # The texts of the files that it includes, by name.
  includes: {}
  # A ConfigMap of your own, with the key default.vcl.
  existingConfigMap: ""

resources:
  limits:
    # Required, in M, Mi, G or Gi. Kubernetes also requests this much.
    memory: 512Mi
  requests:
    cpu: 100m
# The size of -s malloc, in Mi or Gi. By default it is 80% of the most that fits in the
# limit, which leaves the rest for connections.
memoryStore: ""

# Parameters, as in default_grace: 60.
params: {}
# More flags. Kubernetes replaces $(NAME) in them by a variable of extraEnv.
extraArgs: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

admin:
  # A Secret of your own, with the key "secret". Otherwise one is made at the installation,
  # and kept. Tools that only render the chart, as Argo CD does, need one of your own.
  existingSecret: ""

ports:
  http: 6081
  admin: 6082
  metrics: 9131
  # A listener for the PROXY protocol, or 0. Whoever reaches it can claim any address.
  proxy: 0

# The Service for visitors.
service:
  type: ClusterIP
  port: 80
  proxyPort: 8443
  annotations: {}

drain:
  # A pod that is told to stop serves on for this long, while load balancers turn away.
  delaySeconds: 10
  # Then the requests under way get this long. The pod's grace period follows from both.
  timeoutSeconds: 20

log:
  # text or json.
  format: text
  # ncsa or json puts an access log on standard output.
  access: ""
  # The networks of the proxies whose X-Forwarded-For names the client in that log.
  proxies: []

metrics:
  # The prometheus.io annotations on each pod.
  annotations: true
  serviceMonitor:
    # It needs the Prometheus Operator.
    enabled: false
    interval: 30s
    labels: {}

# A disk store on a volume of each pod's own. Kubernetes does not let enabled, size or
# storageClassName change in a StatefulSet that exists.
disk:
  enabled: false
  # The volume's size, in Mi, Gi or Ti. The store takes 90% of it.
  size: 10Gi
  storageClassName: ""
  # Without a cluster, a pod misses the invalidations that are sent while it is down, and
  # comes back with those pages. The chart refuses that unless this is true.
  acceptMissedInvalidations: false

# A cluster passes each invalidation to all pods. Give urls, or set nats.enabled.
cluster:
  # NATS servers of your own, as for --cluster.
  urls: []
  # Tells this cluster from others on those servers. By default NAMESPACE_FULLNAME.
  name: ""
  # With nats.enabled, close the port on which NATS's servers join each other, and which
  # takes no token, to all other pods.
  networkPolicy: true

global:
  # A Secret of your own, whose key "password" holds the password or token for NATS.
  # Otherwise nats.enabled makes one, and keeps it. It is global so that NATS's chart sees it.
  clusterSecret: ""

# Values for NATS's own chart.
nats:
  enabled: false
  config:
    cluster:
      enabled: true
      replicas: 3
    jetstream:
      enabled: true
      fileStore:
        pvc:
          # The stream keeps up to 1 GiB.
          size: 2Gi
      # For the list of nodes, which each of them writes to every second.
      memoryStore:
        enabled: true
        maxSize: 64Mi
      merge:
        # By default a server acknowledges what is not on disk yet.
        sync_interval: always
    merge:
      # Whoever may publish can empty every cache.
      authorization:
        token: << $CACHED_TOKEN >>
  container:
    env:
      CACHED_TOKEN:
        valueFrom:
          secretKeyRef:
            name:
              $tplYaml: '{{ .Values.global.clusterSecret | default (printf "%s-cluster-token" .Release.Name) | quote }}'
            key: password
  natsBox:
    enabled: false

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

podSecurityContext:
  runAsNonRoot: true
  # Set these three to null where the platform chooses the ids, as OpenShift does.
  runAsUser: 1000
  runAsGroup: 1000
  fsGroup: 1000
  # Otherwise each start walks the disk store, and opens its files to the group.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities:
    drop: [ALL]

podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# By default, pods prefer different nodes.
topologySpreadConstraints: []
