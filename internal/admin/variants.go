package admin

import (
	"context"
	"iter"
	"math"
	"strings"
	"time"

	"cached/cache"
	"cached/cli"
	"cached/internal/base/escape"
	"cached/internal/engine"
)

// A variant is one stored object, as cache.show describes it. Times are seconds.
type variant struct {
	XID      uint32      `json:"xid"`
	State    string      `json:"state"`
	Status   int         `json:"status"`
	Age      float64     `json:"age"`
	TTL      float64     `json:"ttl"` // what is left of it
	Grace    float64     `json:"grace"`
	Keep     float64     `json:"keep"`
	Hits     int64       `json:"hits"`
	Bytes    int64       `json:"bytes"`
	Complete bool        `json:"complete"`
	Store    string      `json:"store"`
	Tags     []string    `json:"tags"`
	Vary     [][2]string `json:"vary"` // the request headers that select it
	Headers  [][2]string `json:"headers"`
}

func cacheShow(_ context.Context, e *engine.Engine, call *cli.Call) error {
	if strings.Contains(call.Args[0], "/") {
		return badArgument("A host has no slash. Give the host, and then the URL from its first slash, as in: cache.show shop.example /sale")
	}
	found, now := e.Cache.Find(call.Args[0], call.Args[1]), time.Now()
	call.Printf("%s stored for %s\n", objects(int64(len(found))), escape.Line(call.Args[0]+call.Args[1]))
	for _, object := range found {
		if v := describe(e, object, now); call.JSON {
			call.Item(v)
		} else {
			v.print(call)
		}
	}
	return nil
}

func describe(e *engine.Engine, object *cache.Object, now time.Time) variant {
	seconds := func(d time.Duration) float64 { return math.Round(d.Seconds()*1000) / 1000 }
	life := object.Lifetime()
	age := now.Sub(life.Origin)
	v := variant{
		XID: object.XID(), Status: object.Status(), Hits: object.Hits(), Store: object.Store().Name(),
		Age: seconds(age), TTL: seconds(life.TTL - age), Grace: seconds(life.Grace), Keep: seconds(life.Keep),
		Tags: orEmpty(e.Cache.Tags(object)), Vary: pairs(object.Varies()), Headers: pairs(object.Fields()),
	}
	v.Bytes, v.Complete = object.Len()
	switch {
	case object.Kind() == cache.Uncacheable:
		v.State = "hit-for-miss"
	case object.Kind() == cache.Pass:
		v.State = "hit-for-pass"
	case age < life.TTL:
		v.State = "fresh"
	case age < life.TTL+life.Grace:
		v.State = "stale"
	default:
		v.State = "expired"
	}
	return v
}

func pairs(fields iter.Seq2[string, string]) [][2]string {
	list := [][2]string{}
	for name, value := range fields {
		list = append(list, [2]string{name, value})
	}
	return list
}

func (v variant) print(call *cli.Call) {
	call.Printf("\nObject %d: %s, status %d, %d bytes%s in %s\n", v.XID, v.State, v.Status, v.Bytes, choose(v.Complete, "", " so far"), v.Store)
	call.Printf("  Age: %.3fs\n  TTL: %.3fs left, grace %.3fs, keep %.3fs\n  Hits: %d\n", v.Age, v.TTL, v.Grace, v.Keep, v.Hits)
	if len(v.Tags) > 0 {
		call.Printf("  Tags: %s\n", escape.Line(strings.Join(v.Tags, " ")))
	}
	section := func(title string, fields [][2]string) {
		if len(fields) > 0 {
			call.Printf("  %s:\n", title)
		}
		for _, field := range fields {
			call.Printf("    %s: %s\n", escape.Line(field[0]), escape.Line(field[1]))
		}
	}
	section("For requests with", v.Vary)
	section("Headers", v.Headers)
}
