// Cached is a caching HTTP proxy that is compatible with Varnish: it takes
// varnishd's command line, VCL and admin commands. Run it with --help.
package main

import "cached/cmd/cached/run"

func main() { run.Main() }
