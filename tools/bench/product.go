package main

import (
	"fmt"
	"os/exec"
	"regexp"
)

// A product is a program that can be measured.
type product struct {
	kind kind
	name string
	// path is empty for the cached under test, and for what is not a daemon.
	path string
}

type kind int

const (
	kindCached kind = iota
	kindVarnish
	kindNginx
	kindBare
)

var (
	cached = product{kind: kindCached, name: "cached"}
	nginx  = product{kind: kindNginx, name: "nginx"}
	bare   = product{kind: kindBare, name: "bare Go"}
)

func (p product) String() string { return p.name }

// isDaemon reports whether p takes VCL and admin commands.
func (p product) isDaemon() bool { return p.kind == kindCached || p.kind == kindVarnish }

var varnishVersion = regexp.MustCompile(`varnish-(\S+)`)

// varnishAt names a varnishd by its version.
func varnishAt(path string) product {
	path = must(exec.LookPath(path))
	out := must(exec.Command(path, "-V").CombinedOutput())
	version := varnishVersion.FindSubmatch(out)
	if version == nil {
		fail(fmt.Errorf("%s -V names no version of Varnish: %s", path, out))
	}
	return product{kindVarnish, "Varnish " + string(version[1]), path}
}

// daemons returns cached and every Varnish.
func (b *bench) daemons() []product { return append([]product{cached}, b.varnishes...) }

// columns returns the heading of a table with a column for each product.
func columns(first string, products []product) []string {
	names := []string{first}
	for _, p := range products {
		names = append(names, p.name)
	}
	return names
}
