package admin

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"cached/cache"
	"cached/cli"
	"cached/internal/base/escape"
	"cached/internal/engine"
	"cached/internal/observe/top"
	"cached/internal/varnish/columns"
	"cached/proto"
)

// defaultTop is the length of each table of cache.top.
const defaultTop = 10

const topics = "The topics are passes, misses, errors, tags and size"

// A ranked is a row of cache.top.
type ranked struct {
	Name   string `json:"name"`
	Reason string `json:"reason,omitempty"`
	Count  int64  `json:"count"`
	// Seconds is how long the origin took over them.
	Seconds float64 `json:"origin_seconds"`
}

func byCount(a, b top.Row) int {
	return cmp.Or(cmp.Compare(b.Count, a.Count), strings.Compare(a.Label, b.Label))
}
func bySeconds(a, b top.Row) int { return cmp.Or(cmp.Compare(b.Seconds, a.Seconds), byCount(a, b)) }

// rank prints the first rows of a table under a heading, unless it has none, and returns them.
func rank(call *cli.Call, table *top.Table, order func(a, b top.Row) int, limit int, heading ...string) []ranked {
	rows := table.Rows(time.Now())
	slices.SortFunc(rows, order)
	list, cells := []ranked{}, [][]string{slices.Insert(heading, 1, "Origin time")}
	for _, row := range rows[:min(len(rows), limit)] {
		name, reason := top.SplitLabel(row.Label)
		name = viewOf(call).ban(name) // It may be an invalidation.
		list = append(list, ranked{name, reason, row.Count, math.Round(row.Seconds*1e3) / 1e3})
		cells = append(cells, []string{fmt.Sprint(row.Count), fmt.Sprintf("%.2fs", row.Seconds), escape.Line(name), escape.Line(reason)}[:len(cells[0])])
	}
	if len(list) > 0 {
		call.Print("\n" + columns.Format(cells))
	}
	return list
}

func cacheTop(ctx context.Context, e *engine.Engine, call *cli.Call) error {
	if len(call.Args) == 0 {
		return cli.Errorf(proto.StatusTooFew, "Too few parameters\n%s", topics)
	}
	count, err := optionalNumber(call.Args[1:], defaultTop)
	if err != nil {
		return err
	}
	limit, traffic := int(min(count, maxPage)), &e.Env.Top
	switch topic := call.Args[0]; topic {
	case "passes":
		topRequests(call, topic, &traffic.Passes, limit)
	case "misses":
		topRequests(call, topic, &traffic.Misses, limit)
	case "errors":
		topRequests(call, topic, &traffic.Errors, limit)
	case "tags":
		call.Printf("Fetches after invalidations in the last %.0f minutes%s\n", top.Window.Minutes(), choose(traffic.Tags.Rows(time.Now()) == nil, ": none", ""))
		call.Item(struct {
			Tags []ranked `json:"tags"`
		}{rank(call, &traffic.Tags, bySeconds, limit, "Fetches", "Tag or invalidation")})
	case "size":
		return asCannot(topSize(ctx, e, call, limit))
	default:
		return badArgument("Unknown topic %q. %s", topic, topics)
	}
	return nil
}

func topRequests(call *cli.Call, topic string, tables *top.Requests, limit int) {
	var total int64
	for _, row := range tables.Reasons.Rows(time.Now()) {
		total += row.Count
	}
	call.Printf("%s in the last %.0f minutes: %d\n", strings.ToUpper(topic[:1])+topic[1:], top.Window.Minutes(), total)
	call.Item(struct {
		Total      int64    `json:"total"`
		Reasons    []ranked `json:"reasons"`
		URLs       []ranked `json:"urls"`
		Cookies    []ranked `json:"cookies"`
		Parameters []ranked `json:"parameters"`
	}{
		total,
		rank(call, &tables.Reasons, byCount, limit, "Count", "Reason"),
		rank(call, &tables.URLs, byCount, limit, "Count", "URL", "Reason"),
		rank(call, &tables.Cookies, byCount, limit, "Count", "Cookie"),
		rank(call, &tables.Parameters, byCount, limit, "Count", "Query parameter"),
	})
}

// A share is the objects of one content type.
type share struct {
	Type    string `json:"type"`
	Objects int64  `json:"objects"`
	Bytes   int64  `json:"bytes"`
}

// maxTypes bounds the content types that are told apart.
const maxTypes = 1000

func topSize(ctx context.Context, e *engine.Engine, call *cli.Call, limit int) error {
	largest := shortlist{length: limit, order: func(a, b *cache.Object) int { return cmp.Compare(lengthOf(b), lengthOf(a)) }}
	types := make(map[string]share)
	_, err := e.Cache.Visit(ctx, nil, func(o *cache.Object) {
		if o.Kind() != cache.Cacheable {
			return
		}
		largest.add(o)
		name, _ := o.Header("Content-Type", 0)
		name, _, _ = strings.Cut(cmp.Or(name, "(none)"), ";")
		if _, known := types[name]; !known && len(types) >= maxTypes {
			name = "(others)"
		}
		types[name] = share{name, types[name].Objects + 1, types[name].Bytes + lengthOf(o)}
	})
	reply := struct {
		Types   []share  `json:"types"`
		Objects []listed `json:"objects"`
	}{[]share{}, []listed{}}
	for _, s := range types {
		reply.Types = append(reply.Types, s)
	}
	slices.SortFunc(reply.Types, func(a, b share) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), strings.Compare(a.Type, b.Type)) })
	reply.Types = reply.Types[:min(len(reply.Types), limit)]

	objects, now := [][]string{{"Bytes", "Hits", "URL"}}, time.Now()
	for _, o := range largest.sorted() {
		l := viewOf(call).listed(o, now)
		l.URL = string(top.AppendURL(nil, "", l.URL))
		reply.Objects = append(reply.Objects, l)
		objects = append(objects, []string{fmt.Sprint(l.Bytes), fmt.Sprint(l.Hits), escape.Line(l.Host + l.URL)})
	}
	shares := [][]string{{"Bytes", "Objects", "Content type"}}
	for _, s := range reply.Types {
		shares = append(shares, []string{fmt.Sprint(s.Bytes), fmt.Sprint(s.Objects), escape.Line(s.Type)})
	}
	call.Printf("The largest objects that are stored now\n\n%s\n%s", columns.Format(objects), columns.Format(shares))
	call.Item(reply)
	return err
}
