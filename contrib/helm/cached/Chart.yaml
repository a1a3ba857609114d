apiVersion: v2
name: cached
description: An HTTP cache that is compatible with Varnish, with cheap and certain invalidation
type: application
# Both are the release's number.
version: 0.1.0
appVersion: 0.1.0
# For unhealthyPodEvictionPolicy.
kubeVersion: ">=1.27.0-0"
dependencies:
  - name: nats
    version: 2.14.2
    repository: https://nats-io.github.io/k8s/helm/charts/
    condition: nats.enabled
