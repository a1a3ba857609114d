package proof

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"cached/internal/test/rig"
)

func isViolation(err error) bool { return errors.As(err, new(violation)) }

// client makes one request at a time to a daemon, and holds each response against
// a ledger.
type client struct {
	ctx    context.Context
	daemon *rig.Daemon
	ledger *ledger
	http   http.Client
}

func newClient(ctx context.Context, d *rig.Daemon, l *ledger) *client {
	return &client{ctx, d, l, http.Client{Timeout: rig.Patience, Transport: &http.Transport{DisableCompression: true}}}
}

func (c *client) close() { c.http.CloseIdleConnections() }

// manner is how a page is asked for: the name of a header that siteVCL looks at.
type manner string

const (
	plainly manner = "Plain"
	peek    manner = "Peek"
	refresh manner = "Refresh"
)

var errAbsent = errors.New("the page is not in the cache")

func (c *client) send(method string, p page, header http.Header) (http.Header, []byte, error) {
	req, err := http.NewRequestWithContext(c.ctx, method, "http://"+c.daemon.Address+p.url(), nil)
	if err != nil {
		return nil, nil, err
	}
	req.Host, req.Header = "site.example", header
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	switch {
	case resp.StatusCode == http.StatusNotFound:
		err = errAbsent
	case resp.StatusCode != http.StatusOK:
		err = fmt.Errorf("%s %s: %s", method, p.url(), resp.Status)
	}
	return resp.Header, body, err
}

func (c *client) get(p page, how manner) (response, error) {
	judge := c.ledger.expect(p)
	header, body, err := c.send(http.MethodGet, p, http.Header{string(how): {"yes"}})
	if err != nil {
		return response{}, err
	}
	// A hit names two transactions: this one, and the fetch that stored the page.
	r := response{hit: strings.Contains(header.Get("X-Varnish"), " "), fresh: header.Get("Fresh") == "true", body: body}
	r.version, err = strconv.ParseInt(header.Get("Version"), 10, 64)
	if err != nil || header.Get("Page") != fmt.Sprint(p) || header.Get("Xkey") != p.tag() {
		return r, violation{fmt.Errorf("served %s with a damaged head: %v", p.url(), header)}
	}
	return r, judge(r)
}

// sweep asks for the pages from first to just before end, and returns the versions
// of the hits.
func (c *client) sweep(first, end page, how manner) (map[page]int64, error) {
	hits := map[page]int64{}
	for p := first; p < end; p++ {
		r, err := c.get(p, how)
		if err != nil && (how != peek || !errors.Is(err, errAbsent)) {
			return nil, err
		}
		if r.hit {
			hits[p] = r.version
		}
	}
	return hits, nil
}

// invalidation is one way to invalidate a page, or its group.
type invalidation struct {
	// request is an admin command, or else a method that siteVCL knows.
	request string
	// argument is an expression or a tag, if the request takes one.
	argument    func(page) string
	group, soft bool
}

func byHeader(p page) string { return fmt.Sprint("obj.http.Page == ", p) }
func byTag(p page) string    { return `obj.http.xkey ~ (^|\s)` + p.tag() + `(\s|$)` }
func byURL(p page) string    { return fmt.Sprintf("req.url ~ ^/%d/", p.group()) }

var invalidations = []invalidation{
	{request: "ban", argument: byHeader},
	{request: "ban", argument: byTag, group: true},
	{request: "ban", argument: byURL, group: true},
	{request: "ban.now", argument: byHeader},
	{request: "ban.soft", argument: byHeader, soft: true},
	{request: "tag.purge", argument: page.tag, group: true},
	{request: "tag.purge -s", argument: page.tag, group: true, soft: true},
	{request: "PURGE"},
	{request: "SOFTPURGE", soft: true},
	{request: "BAN", argument: byHeader},
	{request: "BAN", argument: byURL, group: true},
	{request: "BANNOW", argument: byTag, group: true},
	{request: "SOFTBAN", argument: byTag, group: true, soft: true},
	{request: "PURGETAG", argument: page.tag, group: true},
	{request: "SOFTPURGETAG", argument: page.tag, group: true, soft: true},
}

// invalidate sends an invalidation and, once it is acknowledged, adds it to the ledger.
func (c *client) invalidate(how invalidation, p page) (promise, error) {
	var argument string
	if how.argument != nil {
		argument = how.argument(p)
	}
	text := how.request + " " + argument
	promised := promise{[]page{p}, how.soft, limit{c.ledger.site.version.Load(), strconv.Quote(text) + " at " + c.daemon.Address}}
	if how.group {
		promised.pages = p.groupPages()
	}
	var err error
	if how.request == strings.ToLower(how.request) {
		_, err = c.daemon.Run(c.ctx, strings.Fields(text)...)
	} else {
		_, _, err = c.send(how.request, p, http.Header{"Expression": {argument}, "Tag": {argument}})
	}
	if err == nil {
		c.ledger.add(promised)
	}
	return promised, err
}
