package main

import (
	"context"
	_ "embed"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"time"
)

//go:embed soak.vcl
var vclTemplate string

// vcl returns the program of one generation. Each differs, so that none can be
// shared with the last.
func (w *world) vcl(origin string, generation int) string {
	return strings.NewReplacer(
		"ORIGIN", origin, "GENERATION", strconv.Itoa(generation), "GRACE", fmt.Sprintf("%.0fs", grace.Seconds()),
	).Replace(vclTemplate)
}

// An invalidation is one way to be rid of a page. In its text, PATH, TAG and
// GROUP stand for that page's.
type invalidation struct {
	// command goes to the admin port. If there is none, action goes to the VCL.
	command, action string
	argument        string
	soft            bool
}

const wholeTag = `obj.http.xkey ~ (^|\s)GROUP(\s|$)`

// refresh removes nothing by itself: the page is gone once its successor is whole.
var refresh = invalidation{action: "refresh"}

var invalidations = []invalidation{
	{command: "ban", argument: "obj.http.X-Path == PATH"},
	{command: "ban", argument: "req.url == PATH"},
	{command: "ban", argument: "req.url ~ ^PATH$ && obj.status == 200"},
	{command: "ban", argument: "req.http.X-Path == PATH"},
	{command: "ban", argument: wholeTag},
	{command: "ban.url", argument: "^PATH$"},
	{command: "ban.now", argument: `obj.http.xkey ~ \bGROUP\b`},
	{command: "ban.soft", argument: wholeTag, soft: true},
	{command: "tag.purge", argument: "TAG GROUP"},
	{command: "tag.purge", argument: "-s GROUP", soft: true},
	refresh,
	{action: "purge"},
	{action: "purge.hard"},
	{action: "purge.soft", soft: true},
	{action: "ban", argument: "req.url == PATH"},
	{action: "std.ban", argument: wholeTag},
	{action: "xkey.purge", argument: "GROUP"},
	{action: "xkey.softpurge", argument: "TAG", soft: true},
	{action: "invalidate.ban_now", argument: "obj.http.X-Path == PATH"},
	{action: "invalidate.ban_soft", argument: "req.url == PATH", soft: true},
	{action: "invalidate.tag_purge", argument: "TAG"},
}

// everything is rare, or the stores would never fill.
var everything = invalidation{command: "ban", argument: "obj.status != 0"}

const everythingOdds = 2000

func (how invalidation) name() string {
	switch {
	case how == everything:
		return "ban of everything"
	case how.command == "":
		return "VCL " + how.action
	case strings.HasPrefix(how.argument, "-s"):
		return how.command + " -s"
	}
	return how.command
}

// operator changes pages and reloads the VCL, as a site's software does.
type operator struct {
	*world
	daemon daemon
	origin *origin
	client *client
}

// changePage changes a page, invalidates it in some way, and visits it at once.
func (o *operator) changePage(ctx context.Context, random *rand.Rand) {
	p, how := o.site.popular(random), pick(random, invalidations)
	if oneIn(random, 2) {
		select {
		case p = <-o.origin.fetching:
		case <-time.After(50 * time.Millisecond):
		}
	}
	pages := []*page{p}
	if oneIn(random, everythingOdds) {
		how, pages = everything, o.site.pages
	} else if strings.Contains(how.argument, "GROUP") {
		pages = o.site.groups[p.group]
	}

	invalidated := o.history.change(pages, how.name())
	if how == refresh {
		refreshed := o.client.refresh(ctx, p)
		if !refreshed {
			return
		}
	} else if err := o.invalidate(ctx, p, how); err != nil {
		o.report(ctx, err)
		return
	}
	if how.soft {
		invalidated(time.Now().Add(grace))
	} else {
		invalidated(time.Now())
	}
	o.tally.count("invalidations", how.name())
	// Otherwise most soft invalidations would be followed by a refresh, and few
	// tested for the end of their grace.
	if !how.soft {
		o.client.visit(ctx, random, p)
	}
}

func (o *operator) invalidate(ctx context.Context, p *page, how invalidation) error {
	own, group := p.tags()
	argument := strings.NewReplacer("PATH", p.path(), "TAG", own, "GROUP", group).Replace(how.argument)
	if how.command != "" {
		_, err := o.daemon.Run(ctx, append([]string{how.command}, strings.Fields(argument)...)...)
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, o.deadline())
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, "PURGE", o.client.url+p.path(), nil)
	if err != nil {
		return err
	}
	request.Header.Set("X-Action", how.action)
	request.Header.Set("X-Argument", argument)
	response, err := o.client.http1.RoundTrip(request)
	if err != nil {
		return fmt.Errorf("%s: %w", how.name(), err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", how.name(), response.Status)
	}
	return nil
}

// reload replaces the VCL of the generation before, under the requests that run it.
func (o *operator) reload(ctx context.Context, generation int) {
	name, old := "soak"+strconv.Itoa(generation), "soak"+strconv.Itoa(generation-1)
	if generation == 1 {
		old = "boot"
	}
	for _, command := range [][]string{
		{"vcl.inline", name, o.vcl(o.origin.server.Listener.Addr().String(), generation)},
		{"vcl.use", name},
		{"vcl.discard", old},
	} {
		if _, err := o.daemon.Run(ctx, command...); err != nil {
			o.report(ctx, err)
			return
		}
		o.tally.count("reloads", command[0])
	}
}

// report takes an error for a violation, unless the end of the run caused it.
func (w *world) report(ctx context.Context, err error) {
	if ctx.Err() == nil {
		w.tally.violation(err)
	}
}
