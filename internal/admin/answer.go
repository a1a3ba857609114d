package admin

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"cached/cache"
	"cached/cli"
	"cached/internal/base/escape"
	"cached/internal/engine"
	"cached/internal/fetch"
	"cached/internal/invalidate"
	"cached/internal/observe/stats"
	"cached/internal/proxy"
	"cached/internal/txn"
)

// An answer is the reply of cache.explain.
type answer struct {
	Outcome string       `json:"outcome"`
	Reason  cache.Reason `json:"reason,omitempty"`
	Status  int          `json:"status,omitempty"`
	// Summary says all that in a sentence.
	Summary string       `json:"summary"`
	VCL     string       `json:"vcl"`
	By      txn.Citation `json:"decided_by,omitzero"`
	Steps   []step       `json:"steps"`
	// Host and URL are as VCL left them.
	Host    string `json:"host"`
	URL     string `json:"url"`
	Client  string `json:"client"`
	Backend string `json:"backend,omitempty"`
	Sick    bool   `json:"backend_sick,omitempty"`

	Object    *listed         `json:"object,omitempty"`
	Variants  int             `json:"other_variants,omitempty"`
	Differing []string        `json:"differing_headers,omitempty"`
	Unstored  *fetch.Unstored `json:"not_stored,omitempty"`
	// Invalidated is the latest invalidation to hit the URL, and Invalidates those that the request would issue.
	Invalidated *invalidation  `json:"invalidated_by,omitempty"`
	Invalidates []invalidation `json:"would_invalidate,omitempty"`
	Notes       []string       `json:"notes,omitempty"`

	invalidatedAt time.Time
}

// A step is one subroutine of the dry run.
type step struct {
	Sub    string `json:"sub"`
	Action string `json:"action"`
	At     string `json:"at,omitempty"`
}

var reasonTexts = map[cache.Reason]string{
	cache.Absent:       "nothing is stored for it",
	cache.Expired:      "what was stored has expired",
	cache.Banned:       "a ban has removed what was stored",
	cache.Purged:       "a purge has removed what was stored",
	cache.Evicted:      "what was stored had to make room for other objects",
	cache.VaryMismatch: "only variants for other requests are stored",
	cache.Forced:       "VCL sets req.hash_always_miss",
	cache.Distrusted:   "the node is cut off from its cluster, so it revalidates what it has",
	cache.MarkedMiss:   "the last response was not stored",
	cache.MarkedPass:   "vcl_backend_response has said to pass it for a while",
}

func newAnswer(e *engine.Engine, q *question, x proxy.Explanation, v view) *answer {
	a := &answer{
		Outcome: x.Handling.String(), Reason: x.Reason, Status: x.Status.Code, Summary: summarise(x), VCL: x.VCL, By: v.citation(x.By.Cite()), Steps: []step{},
		Host: x.Host, URL: v.url(x.URL), Client: q.peer.Client.Addr().String(), Backend: x.Backend, Sick: x.Backend != "" && !x.Healthy,
		Notes: q.assumed,
	}
	if x.Unstored != nil {
		a.Unstored = new(*x.Unstored)
		a.Unstored.By = v.citation(a.Unstored.By)
	}
	for _, s := range x.Steps {
		a.Steps = append(a.Steps, step{s.Sub.String(), s.Action.String(), s.By.Statement.Quote().At})
	}
	for _, entry := range x.Invalidations {
		entry.Time = time.Now()
		a.Invalidates = append(a.Invalidates, invalidationOf(v.entry(entry)))
	}
	if x.Lookup != nil {
		a.addLookup(e, x.Lookup, v)
	}
	return a
}

func summarise(x proxy.Explanation) string {
	switch {
	case x.Failure != "":
		return fmt.Sprintf("%d, because VCL fails: %s", x.Status.Code, x.Failure)
	case x.Handling == stats.HandlingSynth:
		return fmt.Sprintf("VCL answers %d %s", x.Status.Code, x.Status.Reason)
	case x.Handling == stats.HandlingPipe:
		return "the connection is handed to the backend"
	case x.Handling == stats.HandlingHit && x.Lookup.Outcome == cache.Grace:
		return fmt.Sprintf("%d from the cache, stale but within its grace, while it is fetched again", x.Status.Code)
	case x.Handling == stats.HandlingHit:
		return fmt.Sprintf("%d from the cache", x.Status.Code)
	case reasonTexts[x.Reason] != "":
		return fmt.Sprintf("%s (%s)", reasonTexts[x.Reason], x.Reason)
	}
	return fmt.Sprintf("it is fetched for this client alone (%s)", x.Reason)
}

func (a *answer) addLookup(e *engine.Engine, found *cache.Forecast, v view) {
	if o := found.Object; o != nil {
		a.Object = new(v.listed(o, time.Now()))
		if o.Kind() != cache.Cacheable && a.Unstored == nil { // The account has been pushed out, but the marker has the headers.
			causes, _ := fetch.Obstacles(o.Fields())
			a.Unstored = &fetch.Unstored{Time: o.Lifetime().Origin, Status: o.Status(), Causes: causes}
		}
	}
	if found.Outcome == cache.Miss {
		a.Variants, a.Differing = found.Variants, found.Differing
	}
	if found.Outcome == cache.Miss && found.Busy {
		a.Notes = append(a.Notes, "A fetch is under way, which the request would wait for.")
	}
	if (found.Reason == cache.Expired || found.Reason == cache.Evicted) && !found.Removed.IsZero() {
		a.Notes = append(a.Notes, "It left the cache at "+utc(found.Removed)+".")
	}
	entry, onRecord := e.Invalidator.Find(found.Invalidation)
	switch {
	case onRecord:
		a.Invalidated, a.invalidatedAt = new(invalidationOf(v.entry(entry))), entry.Time
	case found.Invalidation != 0 || found.Reason == cache.Banned:
		a.Notes = append(a.Notes, "The invalidation that last removed it is no longer in ban.log.")
	case found.Reason == cache.Absent && a.Unstored == nil:
		history := e.Invalidator.History()
		if i := slices.IndexFunc(history, func(entry invalidate.Entry) bool { return entry.Flush }); i >= 0 {
			a.Notes = append(a.Notes, "No removal of it is on record, but a flush can remove more than is recorded. The last was at "+utc(history[i].Time)+".")
		}
	}
}

func (a *answer) print(call *cli.Call) {
	line := func(label, format string, args ...any) {
		call.Printf("%-13s%s\n", label, escape.Line(fmt.Sprintf(format, args...)))
	}
	cite := func(label string, c txn.Citation) {
		if c.At != "" {
			line(label, "%s  %s", c.At, c.Text)
		}
		if c.Condition.At != "" {
			line("", "%s  because of: %s", c.Condition.At, c.Condition.Text)
		}
	}
	call.Printf("%s: %s\n\n", a.Outcome, escape.Line(a.Summary))
	cite("Decided by:", a.By)
	line("Request:", "%s%s from %s, in the VCL %s", a.Host, a.URL, a.Client, a.VCL)
	if o := a.Object; o != nil {
		line("Stored:", "%s, status %d, %d bytes, %.0fs old, %.0fs of TTL left, served %d times", o.State, o.Status, o.Bytes, o.Age, max(o.TTL, 0), o.Hits)
	}
	if a.Variants > 0 {
		line("Variants:", "%d for other requests; by Vary, the closest differs in %s", a.Variants, strings.Join(a.Differing, ", "))
	}
	if u := a.Unstored; u != nil {
		line("Not stored:", "the last response, status %d, at %s", u.Status, utc(u.Time))
		for _, cause := range u.Causes {
			line("", "%s", cause)
		}
		if u.By.File == txn.BuiltinFile && u.Causes != nil { // Its text would only repeat them.
			line("", "by the rule at %s", cmp.Or(u.By.Condition.At, u.By.At))
		} else {
			cite("", u.By)
		}
	}
	if i := a.Invalidated; i != nil {
		line("Invalidated:", "last at %s by %s: %s %s", utc(a.invalidatedAt), i.Who, i.Kind, i.Text)
	}
	for _, i := range a.Invalidates {
		line("Would issue:", "%s %s (%s)", i.Kind, i.Text, choose(i.Rejected == "", objects(i.Objects), "rejected: "+i.Rejected))
	}
	if a.Backend != "" {
		line("Backend:", "%s, %s", a.Backend, choose(a.Sick, "sick", "healthy"))
	}
	for _, note := range a.Notes {
		line("Note:", "%s", note)
	}
}
