# The image has the paths, ports, user and variables of the official Varnish image.
# docs/containers.md describes it, and says what was tested.
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath -ldflags='-s -w' -o /out/ ./cmd/...

# Users' hooks, health checks and derived images expect Debian, its shell and curl.
FROM debian:trixie-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates curl && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/ /usr/bin/
COPY packaging/image/bin/ /usr/local/bin/
COPY packaging/image/vcl/ /usr/share/varnish/vcl/
COPY packaging/image/default.vcl /etc/varnish/
COPY packaging/image/index.html /var/www/html/
# The modes are set here because a checkout's depend on its umask. Any user id may
# write to the work directory, and to the place for a disk store and ACME.
RUN chmod 755 /usr/local/bin/* /etc/varnish && \
    chmod -R a+rX /etc/varnish /usr/share/varnish /var/www && \
    ln -s ../bin/cached /usr/sbin/varnishd && \
    ln -s cacheadm /usr/bin/varnishadm && \
    ln -s /usr/share/varnish/vcl/hit-miss.vcl /usr/share/varnish/vcl/verbose_builtin.vcl /var/www/html/index.html /etc/varnish/ && \
    echo 'varnish:x:1000:1000::/nonexistent:/usr/sbin/nologin' >>/etc/passwd && \
    echo 'varnish:x:1000:' >>/etc/group && \
    mkdir -p -m 1777 /var/lib/varnish/varnishd /var/lib/cached && \
    chown 1000:1000 /var/lib/varnish /var/lib/cached

ENV VARNISH_SIZE=100M
ENV CACHED_AS_VARNISH=9.0
# On a read-only root the work directory moves to $TMPDIR, where cacheadm looks too.
ENV TMPDIR=/dev/shm
WORKDIR /etc/varnish
# Kubernetes can tell that a user is not root only from a number.
USER 1000:1000
EXPOSE 80 8443
HEALTHCHECK CMD ["/usr/local/bin/cached-healthcheck"]
ENTRYPOINT ["/usr/local/bin/docker-varnish-entrypoint"]
CMD []
