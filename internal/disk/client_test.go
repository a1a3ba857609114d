package disk

import (
	"crypto/sha256"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"cached/ban"
	"cached/cache"
	"cached/memory"
)

// request is a URL and its headers, by their names in lower case.
type request struct {
	url    string
	header map[string]string
}

func (r request) URL() string { return r.url }

func (r request) Header(name string, n int) (string, bool) {
	value, ok := r.header[strings.ToLower(name)]
	return value, ok && n == 0
}

func (r request) key() cache.Key { return sha256.Sum256([]byte(r.url)) }

// response is what the origin says to a request.
type response struct {
	xid      uint32
	fields   [][2]string
	vary     string
	lifetime cache.Lifetime
	body     []byte
	extra    string
	midway   func() // if set, is called between the head and the body
	halfway  func() // likewise in the middle of the body
}

// client uses a real cache as a proxy would.
type client struct {
	*cache.Cache
	t      *testing.T
	memory *cache.Store
	// mayBreak says that damage may end a body early.
	mayBreak bool
}

func newClient(t *testing.T, tier cache.Tier, size int64, lurkerAge time.Duration) *client {
	config := cache.DefaultConfig()
	config.TagHeaders, config.LurkerAge = []string{"Xkey"}, lurkerAge
	c := &client{Cache: cache.New(config), t: t}
	c.memory = c.AddStore("s0", memory.New(size))
	c.Attach(tier)
	return c
}

func (c *client) lookup(r request, alwaysMiss bool) cache.Result {
	result, err := c.Lookup(c.t.Context(), &cache.Query{
		Key: r.key(), Request: r, Now: time.Now(), MaxGrace: -1, AlwaysMiss: alwaysMiss, HashedURL: true,
	})
	must(c.t, err)
	return result
}

// get returns a nil object for a miss, and fetches nothing.
func (c *client) get(r request) (o *cache.Object, fresh bool, body []byte) {
	result := c.lookup(r, false)
	defer result.Body.Close()
	if result.Fill != nil {
		result.Fill.Close()
	}
	if result.Outcome != cache.Hit && result.Outcome != cache.Grace {
		return nil, false, nil
	}
	body, err := io.ReadAll(&result.Body)
	if err != nil && c.mayBreak {
		return nil, false, nil
	}
	must(c.t, err)
	return result.Object, result.Outcome == cache.Hit, body
}

// fetch stores a response, and reports whether the lookup let it.
func (c *client) fetch(r request, alwaysMiss bool, resp response) bool {
	result := c.lookup(r, alwaysMiss)
	result.Body.Close()
	fill := result.Fill
	if fill == nil {
		return false
	}
	defer fill.Close()
	_, err := fill.Begin(&cache.Response{
		XID: resp.xid, Proto: "HTTP/1.1", Status: 200, Reason: "OK", Vary: resp.vary, Request: r,
		Lifetime: resp.lifetime, Store: c.memory, Length: int64(len(resp.body)),
		Header: func(yield func(name, value string) bool) {
			for _, field := range resp.fields {
				if !yield(field[0], field[1]) {
					return
				}
			}
		},
	})
	must(c.t, err)
	reader := fill.Reader()
	if resp.midway != nil {
		resp.midway()
	}
	var delivery sync.WaitGroup
	defer delivery.Wait()
	delivery.Go(func() {
		defer reader.Close()
		_, _ = io.Copy(io.Discard, &reader)
	})
	_, err = fill.Write(resp.body[:len(resp.body)/2])
	if resp.halfway != nil {
		resp.halfway()
	}
	if err == nil {
		_, err = fill.Write(resp.body[len(resp.body)/2:])
	}
	if err == nil {
		err = fill.Finish([]byte(resp.extra))
	}
	if err != nil && c.mayBreak {
		fill.Fail(err)
		return true
	}
	must(c.t, err)
	return true
}

func (c *client) expr(text string) *ban.Expr {
	e, err := ban.ParseString(text)
	must(c.t, err)
	return e
}
