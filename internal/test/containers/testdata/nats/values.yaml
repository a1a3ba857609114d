service: {}
config:
  nats:
    port: 4222
