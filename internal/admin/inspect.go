package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"math"
	"strings"
	"time"

	"cached/cache"

	"cached/cli"
	"cached/internal/base/escape"
	"cached/internal/engine"
	"cached/internal/invalidate"
)

// inspectionCommands show invalidations and what they would find.
func (h *handlers) inspectionCommands() []cli.Command {
	listBans := h.onEngine(h.banList)
	commands := []cli.Command{{
		Name: "ban.list", Scope: cli.ScopeRead, Syntax: "ban.list [-j]", JSONVersion: 2, LongReply: true,
		Summary: "List the bans, newest first.",
		Doc:     "The columns are the time, the number of objects checked up to that ban, C if it is completed, and the expression.",
		Run:     listBans,
	}, {
		Name: "ban.test", Scope: cli.ScopeRead, Syntax: "ban.test [-j] " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, TakesDashes: true, JSONVersion: 2,
		Summary: "Count the objects that a ban would remove, and change nothing.",
		Doc:     "Also shows their size and some URLs, says whether the ban is indexed, and warns of likely mistakes.",
		Run:     h.onEngine(banTest),
	}, {
		Name: "ban.log", Scope: cli.ScopeRead, Syntax: "ban.log [-j] [--kind <kind>] [--since <time>] [<count>]", MaxArgs: 1, JSONVersion: 2, LongReply: true,
		Flags: []string{"-j"}, Options: []string{"--kind", "--since"},
		Summary: "List recent invalidations of every kind, newest first.",
		Doc: fmt.Sprintf("Shows when, from which address or VCL, how many objects each has removed so far, any likely mistake, and why any was rejected. "+
			"A kind is one of %s. A time is a duration such as 2h, a date such as 2027-01-31T09:00:00Z, or Unix seconds. "+
			"Up to %d of each kind are kept, and with a disk store they outlast a restart.", strings.Join(kindNames(), ", "), invalidate.RoomLength),
		Run: h.onEngine(banLog),
	}, {
		Name: "cache.show", Scope: cli.ScopeRead, Syntax: "cache.show [-j] <host> <url>", MinArgs: 2, MaxArgs: 2, JSONVersion: 2, LongReply: true,
		Summary: "Show the stored variants of a URL: age, lifetime, hits, tags and headers.",
		Doc:     "Give the host and URL as they are after vcl_recv. Of the slices of a body it shows the newest, and the bytes that they have together; -j lists each.",
		Run:     h.onEngine(cacheShow),
	}, {
		Name: "cache.list", Scope: cli.ScopeRead, Syntax: "cache.list [-j] [--limit <count>] [--after <id>] [" + expressionSyntax + "]", MaxArgs: cli.Unlimited, JSONVersion: 2,
		Flags: []string{"-j"}, Options: []string{"--limit", "--after"}, TakesDashes: true, LongReply: true,
		Summary: "List the objects that match a ban expression, or all, with their size, age and hits.",
		Doc: fmt.Sprintf("The oldest come first, %d to a page unless --limit asks for up to %d. The reply ends with the --after that gives the next page.",
			defaultPage, maxPage),
		Run: h.onEngine(cacheList),
	}, {
		Name: "purge.list", Scope: cli.ScopeRead, Syntax: "purge.list [-j]", JSONVersion: 2, Hidden: true, LongReply: true,
		Summary: "Varnish 2's name for ban.list.", Run: listBans,
	}}
	for i := range commands {
		commands[i].NeedsEngine = true
	}
	return commands
}

func (h *handlers) banList(_ context.Context, e *engine.Engine, call *cli.Call) error {
	type item struct {
		Time      json.Number `json:"time"`
		Refs      int64       `json:"refs"`
		Completed bool        `json:"completed"`
		Spec      string      `json:"spec"`
		Soft      bool        `json:"soft,omitempty"`
	}
	detailed := h.Params.Values().Debug.Lurker
	call.Print("Present bans:\n")
	for entry := range e.Cache.Bans() {
		row := item{Time: epoch(entry.Added()), Refs: entry.Refs, Completed: entry.Expr == nil}
		if !row.Completed {
			row.Spec, row.Soft = viewOf(call).ban(entry.Expr.String()), entry.Soft()
		}
		if call.JSON {
			call.Item(row)
		} else {
			flags := choose(row.Completed, "C", "-")
			if detailed {
				flags += fmt.Sprintf("%s%s %#x ", choose(entry.TestsRequest, "R", "-"), choose(entry.TestsObject, "O", "-"), entry.Seq())
			}
			call.Printf("%s %5d %s  %s%s\n", row.Time, row.Refs, flags, escape.Line(row.Spec), choose(row.Soft, " (soft)", ""))
		}
		if call.Full() {
			break
		}
	}
	return nil
}

func banTest(ctx context.Context, e *engine.Engine, call *cli.Call) error {
	preview, err := viewOf(call).preview(ctx, e, invalidate.Op{Words: call.Args})
	if errors.Is(err, invalidate.ErrUncounted) || ctx.Err() != nil && err != nil {
		return cannot("%v", err)
	} else if err != nil {
		return rejection(err)
	}
	if call.JSON {
		call.Item(struct {
			Objects   int64    `json:"objects"`
			Bytes     int64    `json:"bytes"`
			Indexed   bool     `json:"indexed"`
			Samples   []string `json:"samples"`
			Warnings  []string `json:"warnings"`
			Undecided int64    `json:"undecided,omitempty"`
			Note      string   `json:"note,omitempty"`
		}{preview.Objects, preview.Bytes, preview.Indexed, orEmpty(preview.Samples), orEmpty(preview.Warnings), preview.Undecided, preview.Note()})
		return nil
	}
	call.Printf("%s would be removed (%d bytes)\n", objects(preview.Objects), preview.Bytes)
	for _, sample := range preview.Samples {
		call.Printf("  %s\n", escape.Line(sample))
	}
	if more := preview.Objects - int64(len(preview.Samples)); more > 0 {
		call.Printf("  and %d more\n", more)
	}
	call.Printf("Indexed: %s\n", choose(preview.Indexed, "yes", "no, every object has to be tested against it"))
	if note := preview.Note(); note != "" {
		call.Printf("Note: %s\n", note)
	}
	for _, warning := range preview.Warnings {
		call.Printf("Warning: %s\n", escape.Line(warning))
	}
	return nil
}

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

func cacheShow(ctx context.Context, e *engine.Engine, call *cli.Call) error {
	if strings.Contains(call.Args[0], "/") {
		return badArgument("A host has no slash. Give the host, and then the URL from its first slash, as in: cache.show shop.example /sale")
	}
	found, err := e.Cache.Find(ctx, call.Args[0], call.Args[1])
	if err != nil {
		return asCannot(err)
	}
	now := time.Now()
	call.Printf("%s stored for %s\n", objects(int64(len(found))), escape.Line(call.Args[0]+call.Args[1]))
	if call.JSON {
		for _, object := range found {
			call.Item(viewOf(call).variant(describe(e, object, now)))
		}
		return nil
	}
	for _, body := range groupSlices(found) {
		viewOf(call).variant(describe(e, body.newest, now)).print(call)
		body.printSlices(call)
	}
	return nil
}

func describe(e *engine.Engine, object *cache.Object, now time.Time) variant {
	life := object.Lifetime()
	age := now.Sub(life.Origin)
	v := variant{
		XID: object.XID(), State: stateOf(object, now), Status: object.Status(), Hits: object.Hits(), Store: object.Store().Name(),
		Age: seconds(age), TTL: seconds(life.TTL - age), Grace: seconds(life.Grace), Keep: seconds(life.Keep),
		Tags: orEmpty(e.Cache.Tags(object)), Vary: pairs(object.Varies()), Headers: pairs(object.Fields()),
	}
	v.Bytes, v.Complete = object.Len()
	return v
}

func stateOf(object *cache.Object, now time.Time) string {
	life := object.Lifetime()
	switch age := now.Sub(life.Origin); {
	case object.Kind() == cache.Uncacheable:
		return "hit-for-miss"
	case object.Kind() == cache.Pass:
		return "hit-for-pass"
	case age < life.TTL:
		return "fresh"
	case age < life.TTL+life.Grace:
		return "stale"
	}
	return "expired"
}

func seconds(d time.Duration) float64 { return math.Round(d.Seconds()*1000) / 1000 }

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
