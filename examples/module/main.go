// This program is cached with two more VCL modules, which docs/writing-modules.md explains:
//
//	import device;
//	import tally;
//
//	sub vcl_recv {
//		set req.http.X-Device = device.kind(req.http.User-Agent);
//		set req.http.X-Seen = tally.add(req.http.X-Device);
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
	"sync"

	"cached/cmd/cached/run"
	"cached/vmod"
)

func main() { run.Main(device, tally) }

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

// counts is shared by all VCLs, and so outlasts a reload.
type counts struct {
	mu      sync.Mutex
	byKey   map[string]int64
	account vmod.Account
}

func tally() *vmod.Module {
	var c *counts
	return &vmod.Module{
		Name: "tally",
		Init: func(ctx vmod.Context) {
			c = vmod.Share(ctx.Loading(), func(account vmod.Account) *counts {
				return &counts{byKey: make(map[string]int64), account: account}
			})
		},
		Functions: []vmod.Function{
			vmod.Func1("add", vmod.Int, vmod.Text.Param("key"), func(_ vmod.Context, key string) int64 {
				return c.add(key)
			}).Effect(),
		},
	}
}

// add returns how often it has been given the key, or 0 if there is no room for a new one.
func (c *counts) add(key string) int64 {
	const entrySize = 64
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byKey[key] == 0 {
		charged := c.account.Charge(entrySize + int64(len(key)))
		if !charged {
			return 0
		}
	}
	c.byKey[strings.Clone(key)]++
	return c.byKey[key]
}
