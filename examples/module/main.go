// This program is cached with one more VCL module, called device:
//
//	import device;
//
//	sub vcl_recv {
//		set req.http.X-Device = device.kind(req.http.User-Agent);
//	}
//
// To build a program of your own, copy this file to an empty directory, and run
// these commands there with the path of the source of cached:
//
//	go mod init mycached
//	go mod edit -require=cached@v0.0.0 -replace=cached=/path/to/cached
//	go mod tidy
//	go build
package main

import (
	"strings"

	"cached/cmd/cached/run"
	"cached/vmod"
)

func main() { run.Main(device) }

func device() *vmod.Module {
	return &vmod.Module{Name: "device", Functions: []vmod.Function{
		vmod.Func1("kind", vmod.Text, vmod.Text.Param("user_agent"), kind),
	}}
}

func kind(_ vmod.Context, userAgent string) string {
	if strings.Contains(userAgent, "Mobi") {
		return "phone"
	}
	return "desktop"
}
