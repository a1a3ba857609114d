GO ?= go
# The race detector needs a C compiler; without one the tests run all the same.
RACE = $(if $(filter 1,$(shell $(GO) env CGO_ENABLED)),-race)
# The commit becomes part of the version wherever git can read it.
VCS = -buildvcs=$(if $(shell git rev-parse HEAD 2>/dev/null),auto,false)
FUZZTIME ?= 1m
PREFIX ?= /usr/local
export GIT_OPTIONAL_LOCKS = 0

SOURCES := go.mod $(shell find ban cache cli cmd internal proto tools/dist -name '*.go' -o -name '*.vcl')
COMPARED = $(sort $(dir $(shell grep -rl --include='*_test.go' '^func TestCompat' .)))
PROGRAMS := cached cacheadm
# What `make manual` writes to bin/share.
SHARED := man/man7/cached-commands.7 man/man7/cached-parameters.7 $(foreach p,$(PROGRAMS), \
	man/man1/$(p).1 bash-completion/completions/$(p) zsh/site-functions/_$(p) fish/vendor_completions.d/$(p).fish)

.PHONY: all build manual install uninstall dist test compat lint fuzz bench soak crash demo demo-cluster clean

all: build manual

build:
	CGO_ENABLED=0 $(GO) build $(VCS) -trimpath -o bin/ ./cmd/...

manual: build
	CGO_ENABLED=0 $(GO) run -trimpath ./tools/dist manual bin bin/share
	@touch bin/share

# After `make`, this is up to date, so `sudo make install` needs no Go.
bin/share: $(SOURCES)
	$(MAKE) manual

install: bin/share
	umask 022 && mkdir -p $(foreach dir,bin $(sort $(dir $(SHARED:%=share/%))),"$(DESTDIR)$(PREFIX)/$(dir)")
	install -m 755 $(PROGRAMS:%=bin/%) "$(DESTDIR)$(PREFIX)/bin"
	for file in $(SHARED); do install -m 644 bin/share/$$file "$(DESTDIR)$(PREFIX)/share/$$file" || exit 1; done

uninstall:
	rm -f $(foreach file,$(PROGRAMS:%=bin/%) $(SHARED:%=share/%),"$(DESTDIR)$(PREFIX)/$(file)")

# PLATFORMS=linux/amd64 builds fewer than all four. An earlier build goes first,
# or cached_*_amd64.deb would match two versions.
dist: manual
	rm -rf dist
	CGO_ENABLED=0 $(GO) run -trimpath ./tools/dist release $(VCS) bin/share dist $(PLATFORMS)

test:
	$(GO) test $(RACE) $(TESTFLAGS) ./...
	@# The race detector allocates, so these are built only without it.
	$(GO) test $(TESTFLAGS) -run 'DoesNotAllocate' ./internal/daemon ./internal/vcl

# Needs the programs that .ci/run installs, Varnish 7.1 above all.
compat:
	$(GO) test $(RACE) $(TESTFLAGS) -count=1 -tags compat -run '^TestCompat' $(COMPARED)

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
	$(GO) build -o bin/ github.com/nats-io/nats-server/v2
	$(GO) run ./tools/bench $(BENCHFLAGS)

soak: build
	$(GO) run ./tools/soak $(SOAKFLAGS)

# The crash test of `make test`, ten times as long.
crash:
	$(GO) test -count=1 -v -timeout 30m ./internal/test/proof -run Killed -kills 1000

demo: build
	$(GO) build -o bin/demo ./tools/demo
	bin/demo

demo-cluster: build
	$(GO) build -o bin/ ./tools/demo github.com/nats-io/nats-server/v2
	bin/demo cluster

clean:
	rm -rf bin dist
