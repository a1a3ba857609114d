package programs_test

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cached/internal/test/rig"
)

const (
	pageCount    = 4 // few, so that visitors meet on each
	visitorCount = 8
	editCount    = 60
	// visitsPerEdit lets pages be stored and hit between one edit and the next.
	visitsPerEdit = 12
)

const invalidationRules = `
import xkey;
sub vcl_recv {
	if (req.method == "PURGE") { return (purge); }
	if (req.method == "BAN") { ban("obj.http.xkey == " + req.http.xkey); return (synth(200)); }
	if (req.method == "XKEY") { return (synth(200, "Purged " + xkey.purge(req.http.xkey))); }
}
sub vcl_backend_response {
	// One page is always in grace and one always revalidated, so that their fetches are often under way.
	if (bereq.url == "/0") { set beresp.ttl = 1ms; set beresp.grace = 1h; }
	if (bereq.url == "/1") { set beresp.ttl = 1ms; set beresp.grace = 0s; set beresp.keep = 1h; }
	return (deliver);
}`

// A page is edited in three steps: current rises, the cache is told, and once it
// has answered, oldestAllowed rises too.
type page struct {
	current, oldestAllowed atomic.Int64
}

type pages [pageCount]page

func pageTag(n int) string { return fmt.Sprintf("page-%d", n) }

// ServeHTTP sends a page's version as its body. It dawdles after it has read the
// version, so that edits overtake its responses.
func (p *pages) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	n, _ := strconv.Atoi(r.URL.Path[1:])
	version := strconv.FormatInt(p[n].current.Load(), 10)
	etag := strconv.Quote(version)
	w.Header().Set("ETag", etag)
	w.Header().Set("Vary", "X-Device")
	w.Header().Set("xkey", pageTag(n))
	time.Sleep(time.Millisecond)
	if r.Header.Get("If-None-Match") == etag {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	w.(http.Flusher).Flush()
	time.Sleep(time.Millisecond)
	_, _ = io.WriteString(w, version)
}

// visit fetches a page, and fails if it is older than was allowed beforehand.
func (p *pages) visit(s *site, n, device int) error {
	allowed := p[n].oldestAllowed.Load()
	response, err := s.request(http.MethodGet, fmt.Sprintf("/%d", n), http.Header{"X-Device": {strconv.Itoa(device)}})
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	if version, err := strconv.ParseInt(string(body), 10, 64); err != nil || version < allowed {
		return fmt.Errorf("page %d came as version %q, though all before %d had been invalidated; headers: %v", n, body, allowed, response.Header)
	}
	return nil
}

// An invalidation tells the cache that a page has changed.
type invalidation func(s *site, url, tag string) error

func overAdmin(command string) invalidation {
	return func(s *site, url, tag string) error {
		_, err := s.Do(strings.Fields(strings.NewReplacer("URL", url, "TAG", tag).Replace(command))...)
		return err
	}
}

func overHTTP(method string) invalidation {
	return func(s *site, url, tag string) error {
		response, err := s.request(method, url, http.Header{"Xkey": {tag}})
		if err != nil {
			return err
		}
		return response.Body.Close()
	}
}

func TestNoInvalidatedObjectIsServedUnderLoad(t *testing.T) {
	for name, invalidate := range map[string]invalidation{
		"ban everything":   overAdmin("ban obj.status != 0"),
		"ban by URL":       overAdmin("ban req.url == URL"),
		"ban by tag":       overAdmin("ban obj.http.xkey ~ (^|,)TAG(,|$)"),
		"ban by request":   overAdmin("ban req.url == URL && req.http.X-Device ~ ."),
		"ban.now":          overAdmin("ban.now obj.http.xkey ~ TAG"),
		"tag.purge":        overAdmin("tag.purge TAG"),
		"ban in VCL":       overHTTP("BAN"),
		"purge in VCL":     overHTTP("PURGE"),
		"tag purge in VCL": overHTTP("XKEY"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			editUnderLoad(t, invalidate)
		})
	}
}

func editUnderLoad(t *testing.T, invalidate invalidation) {
	p := new(pages)
	s := startSite(t, rig.Tested, p, invalidationRules, "-p", "ban_lurker_age=0", "-p", "ban_lurker_sleep=0.001")

	ctx, stop := context.WithCancel(t.Context())
	var visitors sync.WaitGroup
	defer visitors.Wait()
	defer stop()
	visited := make(chan struct{}, visitsPerEdit)
	for seed := range uint64(visitorCount) {
		visitors.Go(func() {
			for random := rand.New(rand.NewPCG(seed, 0)); ctx.Err() == nil; {
				if err := p.visit(s, random.IntN(pageCount), random.IntN(2)); err != nil {
					t.Error(err)
					stop()
				}
				select {
				case visited <- struct{}{}:
				default:
				}
			}
		})
	}

	for edit := range editCount {
		for range visitsPerEdit {
			select {
			case <-visited:
			case <-ctx.Done():
				return
			}
		}
		n := edit % pageCount
		version := p[n].current.Add(1)
		check(t, invalidate(s, fmt.Sprintf("/%d", n), pageTag(n)))
		p[n].oldestAllowed.Store(version)
	}

	// A cache that stored nothing would have passed so far.
	for _, name := range []string{"cache_hit", "cache_hit_grace", "fetch_304"} {
		if n, err := s.Counter(name); n == 0 {
			t.Errorf("the load left %s at 0 (%v)", name, err)
		}
	}
}
