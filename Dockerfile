# Docker itself has never built this file. docs/install.md says what was tested.
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath -ldflags='-s -w' -o /out/bin/ ./cmd/... && \
    mkdir -p /out/var/varnish /out/var/cached

FROM scratch
# For ACME, and for TLS to backends and to NATS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/ /usr/bin/
# The work directory, and room for the disk store and ACME.
COPY --from=build --chown=65532:65532 /out/var/ /var/lib/
USER 65532:65532
EXPOSE 8080
HEALTHCHECK CMD ["/usr/bin/cacheadm", "ping"]
ENTRYPOINT ["/usr/bin/cached", "-a", ":8080"]
CMD ["-f", "/etc/cached/default.vcl"]
