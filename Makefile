GO ?= go
# The race detector needs a C compiler; without one the tests run all the same.
RACE = $(if $(filter 1,$(shell $(GO) env CGO_ENABLED)),-race)
# The commit becomes part of the version wherever git can read it.
VCS = -buildvcs=$(if $(shell git rev-parse HEAD 2>/dev/null),auto,false)
FUZZTIME ?= 1m
PREFIX ?= /usr/local
export GIT_OPTIONAL_LOCKS = 0

SOURCES := go.mod $(shell find * -name '*.go' -o -name '*.vcl')
PROGRAMS := cached cacheadm
# tools is a module of its own, so that its libraries stay out of ours.
MODULES := . tools
# Whatever needs no race detector is compiled as the programs are, and so only once.
AS_SHIPPED = CGO_ENABLED=0 GOFLAGS="$$($(GO) env GOFLAGS) -trimpath"
TOOL = $(AS_SHIPPED) $(GO) build -C tools -buildvcs=false

# `make test` leaves these packages, and any test named TestLongRun..., to `make test-long`.
LONG := internal/test/limits internal/test/pressure internal/test/proof
# Many tests wait for other processes, so more run at once than a small machine has cores.
JOBS ?= 4
# Vetting is for `make lint`. By default, the race detector sleeps for a second before each exit.
TEST_OPTIONS = $(RACE) -vet=off -p $(JOBS) -parallel $(JOBS) $(TESTFLAGS)
export GORACE ?= atexit_sleep_ms=0
TEST = $(GO) test $(TEST_OPTIONS)
# A cached result would not notice a change to the programs, which lie outside that module.
TEST_TOOLS = $(GO) test -C tools -count=1 $(TEST_OPTIONS)
# The packages of this module in which a test file has a line that matches $(1).
containing = $(sort $(dir $(shell grep -rl --include='*_test.go' --exclude-dir=tools '$(1)' .)))

# What `make manual` writes to bin/share.
SHARED := man/man7/cached-commands.7 man/man7/cached-parameters.7 $(foreach p,$(PROGRAMS), \
	man/man1/$(p).1 bash-completion/completions/$(p) zsh/site-functions/_$(p) fish/vendor_completions.d/$(p).fish)

.PHONY: all build manual install uninstall dist test test-long compat containers lint tidy fuzz bench soak crash demo demo-cluster clean

all: build manual

build:
	CGO_ENABLED=0 $(GO) build $(VCS) -trimpath -o bin/ ./cmd/...

manual: build
	$(TOOL) -o ../bin/tools/ ./dist
	bin/tools/dist manual bin bin/share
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
	bin/tools/dist release $(VCS) bin/share dist $(PLATFORMS)

test:
	$(TEST) -skip '^TestLongRun' $(filter-out $(LONG:%=cached/%) %/containers,$(shell $(GO) list ./...))
	$(TEST_TOOLS) -skip '^TestLongRun' ./...
	@# The race detector allocates, so some of these are built only without it.
	$(AS_SHIPPED) $(GO) test -vet=off $(TESTFLAGS) -run DoesNotAllocate $(call containing,^//go:build !race)

test-long:
	$(TEST) $(filter-out %/pressure,$(LONG:%=./%))
	@# This one only makes load for the shipped daemon, which the race detector would slow by half.
	$(AS_SHIPPED) $(GO) test -vet=off $(TESTFLAGS) ./internal/test/pressure
	$(TEST) -run '^TestLongRun' $(filter-out $(LONG:%=./%/),$(call containing,^func TestLongRun))
	$(TEST_TOOLS) -run '^TestLongRun' ./...

# Needs the programs that .ci/run installs, Varnish 7.1 above all.
compat:
	$(TEST) -count=1 -tags compat -run '^TestCompat' $(call containing,^func TestCompat)

# The image, the Helm chart and the Compose file. Needs root, and the programs that .ci/run
# takes from conda-forge. Only the shipped daemon runs, so there is no race to detect.
containers:
	$(AS_SHIPPED) $(GO) test -count=1 -vet=off -parallel $(JOBS) $(TESTFLAGS) ./internal/test/containers

lint:
	export $(AS_SHIPPED); for module in $(MODULES); do \
		(cd $$module && $(GO) mod tidy -diff && $(GO) vet -tags compat ./... && golangci-lint run ./...) || exit 1; \
	done

# tools/go.mod repeats our requirements, so run this after a change to go.mod.
tidy:
	for module in $(MODULES); do $(GO) mod tidy -C $$module || exit 1; done

fuzz:
	@$(GO) test -list '^Fuzz' ./... | \
	awk '/^Fuzz/ { names = names " " $$1 } /^ok/ { n = split(names, t); for (i = 1; i <= n; i++) print $$2, t[i]; names = "" }' | \
	while read -r package target; do \
		echo "$$package $$target"; \
		$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) "$$package" || exit 1; \
	done

bench: build
	$(TOOL) -o ../bin/ ./bench github.com/nats-io/nats-server/v2
	bin/bench $(BENCHFLAGS)

soak: build
	$(TOOL) -o ../bin/ ./soak
	bin/soak $(SOAKFLAGS)

# The crash test of `make test-long`, ten times as long.
crash:
	$(GO) test -count=1 -v -timeout 30m ./internal/test/proof -run Killed -kills 1000

demo: build
	$(TOOL) -o ../bin/ ./demo
	bin/demo

demo-cluster: build
	$(TOOL) -o ../bin/ ./demo github.com/nats-io/nats-server/v2
	bin/demo cluster

clean:
	rm -rf bin dist
