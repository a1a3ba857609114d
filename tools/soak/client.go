package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/klauspost/compress/gzip"
)

// client sends requests to the cache, and has every answer checked.
type client struct {
	*world
	url          string
	http1, http2 *http.Transport
	visits       atomic.Int64
}

func newClient(w *world, address string) *client {
	c := &client{world: w, url: "http://" + address}
	c.http1 = &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: visitorCount, IdleConnTimeout: 10 * time.Second}
	c.http2 = &http.Transport{DisableCompression: true, Protocols: new(http.Protocols)}
	c.http2.Protocols.SetUnencryptedHTTP2(true)
	return c
}

func (c *client) close() {
	c.http1.CloseIdleConnections()
	c.http2.CloseIdleConnections()
}

// plan draws a request for p, and names its kind.
func (c *client) plan(random *rand.Rand, p *page) (v *visit, kind string) {
	v = &visit{id: c.visits.Add(1), page: p, variant: random.IntN(variantCount), method: http.MethodGet, gzip: oneIn(random, 2)}
	plain := len(p.includes) == 0 // an assembled page has neither a length nor a validator
	switch n := random.IntN(100); {
	case n < 3:
		v.method = http.MethodHead
		return v, "HEAD"
	case n < 6:
		v.method, v.upload = http.MethodPost, c.site.text[random.IntN(maxPageSize):][:random.IntN(32<<10)]
		return v, "POST"
	case n < 9:
		v.cookie = true
		return v, "pass"
	case n < 17 && plain:
		v.gzip, v.from = false, random.IntN(p.size)
		v.to = v.from + 1 + random.IntN(p.size-v.from) // the heading makes the body longer than that
		return v, "range"
	case n < 27 && plain:
		v.held = &edition{p.id, p.variantFor(v.variant), max(c.history.version(p)-random.IntN(2), 0)}
		return v, "conditional"
	case !plain:
		return v, "ESI"
	}
	return v, "GET"
}

// visit makes one request for p.
func (c *client) visit(ctx context.Context, random *rand.Rand, p *page) {
	v, kind := c.plan(random, p)
	transport, protocol := c.http1, "HTTP/1.1"
	if oneIn(random, 3) {
		transport, protocol = c.http2, "HTTP/2"
	}
	attempt, leave := context.WithCancel(ctx)
	defer leave()
	readLimit := int64(2 * maxPageSize) // in bytes, and more than any page has
	switch random.IntN(60) {
	case 0:
		defer time.AfterFunc(time.Duration(random.Int64N(int64(3*time.Millisecond))), leave).Stop()
	case 1:
		readLimit = random.Int64N(int64(p.size))
	}

	v.floors, v.began = c.history.floors(p), time.Now()
	a := c.send(attempt, transport, v, readLimit)
	// Only this process can cancel. It may be another visit that did: net/http can hand
	// its connection on just before the cancellation closes it.
	a.left = a.left || a.broken != nil && attempt.Err() != nil || errors.Is(a.broken, context.Canceled)
	c.judge(v, a, kind, protocol)
}

// refresh forces a fetch of every variant of p, and reports whether all succeeded.
func (c *client) refresh(ctx context.Context, p *page) bool {
	for variant := range variantCount {
		v := &visit{id: c.visits.Add(1), page: p, variant: variant, method: http.MethodGet, refresh: true}
		v.floors, v.began = c.history.floors(p), time.Now()
		a := c.send(ctx, c.http1, v, 2*maxPageSize)
		a.left = errors.Is(a.broken, context.Canceled)
		c.judge(v, a, "refresh", "HTTP/1.1")
		if a.status != http.StatusOK || !a.whole() {
			return false
		}
	}
	return true
}

func (c *client) judge(v *visit, a *answer, kind, protocol string) {
	a.took = time.Since(v.began)
	if err := c.check(v, a); err != nil {
		c.tally.violation(fmt.Errorf("%w\n    request %d: %s %s, variant %d, gzip %t, %s\n    page: %v\n    status %d %v",
			err, v.id, kind, v.page.path(), v.variant, v.gzip, protocol, v.page, a.status, a.header))
	}
	c.tally.count("requests", kind)
	c.tally.count("protocols", protocol)
	c.tally.count("answers", a.outcome())
}

func (a *answer) outcome() string {
	switch {
	case a.left:
		return "abandoned"
	case a.broken != nil:
		return "broken"
	}
	return strconv.Itoa(a.status)
}

// send reads up to readLimit bytes of the body, as they are on the wire.
func (c *client) send(ctx context.Context, transport http.RoundTripper, v *visit, readLimit int64) *answer {
	ctx, cancel := context.WithTimeout(ctx, c.deadline())
	defer cancel()
	request, err := v.request(ctx, c.url)
	if err != nil {
		return &answer{broken: err}
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return &answer{broken: err, stuck: errors.Is(err, context.DeadlineExceeded)}
	}
	defer response.Body.Close()
	a := &answer{status: response.StatusCode, header: response.Header}
	var body bytes.Buffer
	body.Grow(v.page.size + bytes.MinRead)
	n, err := body.ReadFrom(io.LimitReader(response.Body, readLimit))
	a.body, a.broken, a.left, a.stuck = body.Bytes(), err, n == readLimit, errors.Is(err, context.DeadlineExceeded)
	if response.Header.Get("Content-Encoding") == "gzip" && n > 0 {
		a.unpack()
	}
	return a
}

func (a *answer) unpack() {
	reader, err := gzip.NewReader(bytes.NewReader(a.body))
	a.body = nil
	if err == nil {
		a.body, err = io.ReadAll(reader)
	}
	a.badGzip = err
}

func (v *visit) request(ctx context.Context, base string) (*http.Request, error) {
	var upload io.Reader
	if v.upload != nil {
		upload = bytes.NewReader(v.upload)
		if v.id%2 == 0 {
			upload = io.MultiReader(upload) // hides the length, so the body goes in chunks
		}
	}
	r, err := http.NewRequestWithContext(ctx, v.method, base+v.page.path(), upload)
	if err != nil {
		return nil, err
	}
	r.Header.Set("X-Request", strconv.FormatInt(v.id, 10))
	r.Header.Set("X-Variant", strconv.Itoa(v.variant))
	if v.gzip {
		r.Header.Set("Accept-Encoding", "gzip")
	}
	if v.refresh {
		r.Header.Set("X-Action", refresh.action)
	}
	if v.cookie {
		r.Header.Set("Cookie", "visitor=1")
	}
	if v.to != 0 {
		r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", v.from, v.to))
	}
	if v.held != nil {
		r.Header.Set("If-None-Match", v.held.etag())
	}
	return r, nil
}
