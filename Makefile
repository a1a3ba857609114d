GO ?= go
# The race detector needs a C compiler; without one the tests run all the same.
RACE := $(if $(filter 1,$(shell $(GO) env CGO_ENABLED)),-race)
FUZZTIME ?= 1m

.PHONY: build test compat lint fuzz bench soak crash demo demo-cluster clean

build:
	CGO_ENABLED=0 $(GO) build -trimpath -o bin/ ./cmd/...

test:
	$(GO) test $(RACE) $(TESTFLAGS) ./...
	@# The race detector allocates, so these are built only without it.
	$(GO) test $(TESTFLAGS) -run 'DoesNotAllocate' ./internal/daemon ./internal/vcl

# Needs the programs that .ci/run installs, Varnish 7.1 above all.
compat:
	$(GO) test $(RACE) $(TESTFLAGS) -count=1 -tags compat -run '^TestCompat' ./...

lint:
	$(GO) vet -tags compat ./...
	golangci-lint run ./...

fuzz:
	@$(GO) test -list '^Fuzz' ./... | \
	awk '/^Fuzz/ { names = names " " $$1 } /^ok/ { n = split(names, t); for (i = 1; i <= n; i++) print $$2, t[i]; names = "" }' | \
	while read -r package target; do \
		echo "$$package $$target"; \
		$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) "$$package" || exit 1; \
	done

bench: build
	$(GO) run ./tools/bench $(BENCHFLAGS)

soak: build
	$(GO) run ./tools/soak $(SOAKFLAGS)

# The crash tests of `make test`, at full length.
crash:
	$(GO) test $(TESTFLAGS) -count=1 -timeout 2h ./internal/proof -long

demo: build
	$(GO) build -o bin/demo ./tools/demo
	bin/demo

demo-cluster: build
	$(GO) build -o bin/ ./tools/demo github.com/nats-io/nats-server/v2
	bin/demo cluster

clean:
	rm -rf bin
