# Takes the place of NATS's chart, which the tests cannot download. It has only the
# values and the named templates that ours reads, and makes no object.
apiVersion: v2
name: nats
version: 2.14.2
