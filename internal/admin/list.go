package admin

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"cached/ban"
	"cached/cache"
	"cached/cli"
	"cached/internal/base/escape"
	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/internal/varnish/columns"
)

// The length of a page of cache.list.
const (
	defaultPage = 100
	maxPage     = 10_000
)

// A shortlist keeps the first few of any number of objects, in some order.
type shortlist struct {
	length  int
	order   func(a, b *cache.Object) int
	objects []*cache.Object
}

func (s *shortlist) add(o *cache.Object) {
	s.objects = append(s.objects, o)
	if len(s.objects) >= 2*s.length+100 {
		s.objects = s.sorted()
	}
}

func (s *shortlist) sorted() []*cache.Object {
	slices.SortFunc(s.objects, s.order)
	return s.objects[:min(len(s.objects), s.length)]
}

// A listed is an object in a list. Times are seconds.
type listed struct {
	ID     uint64  `json:"id"`
	Host   string  `json:"host"`
	URL    string  `json:"url"`
	State  string  `json:"state"`
	Status int     `json:"status"`
	Bytes  int64   `json:"bytes"`
	Age    float64 `json:"age"`
	TTL    float64 `json:"ttl"` // what is left of it
	Hits   int64   `json:"hits"`
}

func (v view) listed(o *cache.Object, now time.Time) listed {
	life := o.Lifetime()
	age := now.Sub(life.Origin)
	return listed{o.ID(), o.Host(), v.url(o.URL()), stateOf(o, now), o.Status(), lengthOf(o), seconds(age), seconds(life.TTL - age), o.Hits()}
}

func lengthOf(o *cache.Object) int64 {
	n, _ := o.Len()
	return n
}

// countOption reads an option whose value is a whole number within bounds.
func countOption(call *cli.Call, option string, fallback, least, most uint64) (uint64, error) {
	text := call.Value(option, strconv.FormatUint(fallback, 10))
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil || n < least || n > most {
		return 0, badArgument("%s must be a whole number from %d to %d, not %q", option, least, most, text)
	}
	return n, nil
}

func cacheList(ctx context.Context, e *engine.Engine, call *cli.Call) error {
	limit, limitErr := countOption(call, "--limit", defaultPage, 1, maxPage)
	after, afterErr := countOption(call, "--after", 0, 0, 1<<63)
	if err := cmp.Or(limitErr, afterErr); err != nil {
		return err
	}
	var expr *ban.Expr
	if len(call.Args) > 0 {
		if call.Args[len(call.Args)-1] == "-j" && len(call.Args)%4 != 3 {
			return badArgument("-j must come before the expression")
		}
		if len(call.Args) == 1 && strings.HasPrefix(call.Args[0], "/") {
			return badArgument("It takes a ban expression, as in: cache.list req.url == %s", escape.Line(call.Args[0]))
		}
		if n := len(call.Args); n > 3 && strings.HasPrefix(call.Args[n-2], "--") {
			return badArgument("%s must come before the expression", call.Args[n-2])
		}
		var err error
		expr, err = (&invalidate.Op{Words: call.Args}).ParseBan()
		if err != nil {
			return rejection(err)
		}
	}

	var page struct {
		Objects   []listed `json:"objects"`
		Matches   int64    `json:"matches"`
		Bytes     int64    `json:"bytes"`
		Undecided int64    `json:"undecided,omitempty"`
		// After is what gives the next page, if there is one.
		After uint64 `json:"after,omitempty"`
	}
	first, later := shortlist{length: int(limit), order: func(a, b *cache.Object) int { return cmp.Compare(a.ID(), b.ID()) }}, 0
	undecided, err := viewOf(call).visit(ctx, e, expr, func(o *cache.Object) {
		page.Matches, page.Bytes = page.Matches+1, page.Bytes+lengthOf(o)
		if o.ID() > after {
			later++
			first.add(o)
		}
	})
	if err != nil {
		return asCannot(err)
	}
	page.Objects, page.Undecided = []listed{}, undecided
	rows, now := [][]string{{"Bytes", "Age", "TTL", "Hits", "Status", "State", "URL"}}, time.Now()
	for _, o := range first.sorted() {
		l := viewOf(call).listed(o, now)
		page.Objects = append(page.Objects, l)
		rows = append(rows, []string{
			fmt.Sprint(l.Bytes), fmt.Sprintf("%.0fs", l.Age), fmt.Sprintf("%.0fs", l.TTL), fmt.Sprint(l.Hits), fmt.Sprint(l.Status), l.State, escape.Line(l.Host + l.URL),
		})
	}
	call.Print(columns.Format(rows))
	call.Printf("%d of %s shown; all of them have %d bytes\n", len(page.Objects), objects(page.Matches), page.Bytes)
	if undecided > 0 {
		call.Printf("Note: %d more may match, depending on a part of the request that is not stored with them\n", undecided)
	}
	if later > len(page.Objects) {
		page.After = page.Objects[len(page.Objects)-1].ID
		call.Printf("Next page: --after %d\n", page.After)
	}
	call.Item(page)
	return nil
}
