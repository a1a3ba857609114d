package main

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var testSite = sync.OnceValue(func() *site { return newWorld(settings{seed: 1}, io.Discard).site })

// scene is a request for a page at version 1, about to be answered rightly.
type scene struct {
	*world
	page *page
	v    visit
	a    answer
}

func newScene(wanted func(*page) bool) *scene {
	s := &scene{world: &world{settings: settings{answerWithin: time.Second}, site: testSite(), history: &history{faultWindow: time.Second}}}
	s.page = s.site.pages[slices.IndexFunc(s.site.pages, wanted)]
	s.history.change(s.site.pages, "")
	s.v = visit{id: 7, page: s.page, variant: 2, method: http.MethodGet}
	s.serve(s.edition(s.page))
	return s
}

func (s *scene) edition(p *page) edition { return edition{p.id, p.variantFor(2), 1} }

func (s *scene) serve(e edition) {
	s.a = answer{status: http.StatusOK, header: http.Header{"X-Edition": {e.etag()}, "X-Request": {"3"}}, body: s.site.body(e)}
	if s.page.includes == nil {
		s.a.header.Set("ETag", e.etag())
	}
}

// assemble answers with the page, and then what include gives for each fragment.
func (s *scene) assemble(include func(*page) string) {
	for _, fragment := range s.page.includes {
		s.a.body = append(s.a.body, include(fragment)...)
	}
	s.a.body = append(s.a.body, closing...)
}

func (s *scene) fragment(p *page) string { return string(s.site.body(s.edition(p))) }

func (s *scene) invalidate(p *page, after time.Duration) {
	s.history.change([]*page{p}, "a ban")(time.Now().Add(after))
}

func (s *scene) fail() { s.a.status, s.a.body = 503, []byte(errorBody(s.page)) }

func (s *scene) cut() { s.a.body = s.a.body[:len(s.a.body)-1] }

func (s *scene) sendRange(from, to int) {
	s.v.from, s.v.to = 50, 99
	s.a.header.Set("Content-Range", "bytes 50-99/"+strconv.Itoa(len(s.a.body)))
	s.a.status, s.a.body = http.StatusPartialContent, s.a.body[from:to]
}

func (s *scene) notModified(version int) {
	s.v.held = &edition{s.page.id, 2, version}
	s.a.status, s.a.body = http.StatusNotModified, nil
}

type verdict struct {
	name string
	play func(*scene)
	want error
}

func expectVerdicts(t *testing.T, wanted func(*page) bool, verdicts []verdict) {
	for _, c := range verdicts {
		synctest.Test(t, func(t *testing.T) {
			s := newScene(wanted)
			c.play(s)
			s.v.floors, s.v.began = s.history.floors(s.page), time.Now()
			if err := s.check(&s.v, &s.a); !errors.Is(err, c.want) {
				t.Errorf("%s: got %v, want %v", c.name, err, c.want)
			}
		})
	}
}

func ordinary(p *page) bool { return p.varies && !p.private && p.includes == nil && p.size > 100 }

func TestCheckerOnPlainPages(t *testing.T) {
	broken := io.ErrUnexpectedEOF
	expectVerdicts(t, ordinary, []verdict{
		{"right", func(*scene) {}, nil},
		{"changed, but not yet invalidated", func(s *scene) { s.history.change([]*page{s.page}, "") }, nil},
		{"invalidated", func(s *scene) { s.invalidate(s.page, 0) }, errStale},
		{"within grace", func(s *scene) { s.invalidate(s.page, grace); time.Sleep(grace - 1) }, nil},
		{"past grace", func(s *scene) { s.invalidate(s.page, grace); time.Sleep(grace) }, errStale},
		{"hard after soft", func(s *scene) { s.invalidate(s.page, grace); s.invalidate(s.page, 0) }, errStale},
		{"304", func(s *scene) { s.notModified(1) }, nil},
		{"304 once invalidated", func(s *scene) { s.notModified(1); s.invalidate(s.page, 0) }, errStale},
		{"304 for another version", func(s *scene) { s.notModified(0) }, errMixedUp},
		{"304 unasked", func(s *scene) { s.notModified(1); s.v.held = nil }, errUnexplained},

		{"another page", func(s *scene) { s.serve(edition{s.page.id + 1, 2, 1}) }, errMixedUp},
		{"another variant", func(s *scene) { s.serve(edition{s.page.id, 1, 1}) }, errMixedUp},
		{"a version to come", func(s *scene) { s.serve(edition{s.page.id, 2, 2}) }, errMixedUp},
		{"an old body under a new head", func(s *scene) { s.a.body = s.site.body(edition{s.page.id, 2, 0}) }, errMixedUp},
		{"one wrong byte", func(s *scene) { s.a.body[len(s.a.body)-1]++ }, errMixedUp},
		{"one byte more", func(s *scene) { s.a.body = append(s.a.body, 'x') }, errMixedUp},
		{"another's pass", func(s *scene) { s.v.cookie = true }, errMixedUp},
		{"a changed upload", func(s *scene) { s.v.upload = []byte("x") }, errMixedUp},
		{"gzip unasked", func(s *scene) { s.a.header.Set("Content-Encoding", "gzip") }, errMixedUp},
		{"a range", func(s *scene) { s.sendRange(50, 100) }, nil},
		{"a shifted range", func(s *scene) { s.sendRange(51, 101) }, errMixedUp},

		{"a short range", func(s *scene) { s.sendRange(50, 99) }, errTruncated},
		{"cut", (*scene).cut, errTruncated},
		{"cut, even after a fault", func(s *scene) { s.cut(); s.history.beginFault(s.page) }, errTruncated},
		{"cut gzip", func(s *scene) { s.a.badGzip = broken }, errTruncated},
		{"abandoned", func(s *scene) { s.cut(); s.a.left = true }, nil},
		{"abandoned and wrong", func(s *scene) { s.cut(); s.a.left = true; s.a.body[60]++ }, errMixedUp},

		{"broken", func(s *scene) { s.cut(); s.a.broken = broken }, errUnexplained},
		{"broken by a fault", func(s *scene) { s.cut(); s.a.broken = broken; s.history.beginFault(s.page) }, nil},
		{"stuck", func(s *scene) { s.a.broken, s.a.stuck = broken, true; s.history.beginFault(s.page) }, errLate},
		{"slow", func(s *scene) { s.a.took = 2 * time.Second }, errLate},
		{"slow by a fault", func(s *scene) { s.a.took = 2 * time.Second; s.history.beginFault(s.page) }, nil},
		{"503", (*scene).fail, errUnexplained},
		{"503 just after a fault", func(s *scene) { s.fail(); s.history.beginFault(s.page)() }, nil},
		{"503 long after", func(s *scene) { s.fail(); s.history.beginFault(s.page)(); time.Sleep(time.Second) }, errUnexplained},
		{"503 by another's fault", func(s *scene) { s.fail(); s.history.beginFault(s.site.pages[s.page.id+1]) }, errUnexplained},
	})
}

func TestCheckerOnAssembledPages(t *testing.T) {
	expectVerdicts(t, func(p *page) bool { return len(p.includes) == 1 && !p.private }, []verdict{
		{"right", func(s *scene) { s.assemble(s.fragment) }, nil},
		{"a stale fragment", func(s *scene) { s.assemble(s.fragment); s.invalidate(s.page.includes[0], 0) }, errStale},
		{"another fragment", func(s *scene) { s.assemble(func(*page) string { return s.fragment(s.page) }) }, errMixedUp},
		{"no fragment", func(s *scene) { s.assemble(func(*page) string { return "" }) }, errMixedUp},
		{"half a fragment", func(s *scene) { s.assemble(func(p *page) string { return s.fragment(p)[:p.size] }) }, errMixedUp},
		{"nothing after the page", func(*scene) {}, errTruncated},
		{"cut", func(s *scene) { s.assemble(s.fragment); s.cut() }, errTruncated},
		{"a validator", func(s *scene) { s.assemble(s.fragment); s.a.header.Set("ETag", `"1"`) }, errStale},
		{"an error, even after a fault", func(s *scene) { s.assemble(errorBody); s.history.beginFault(s.page.includes[0]) }, errMixedUp},
	})
}

// This follows a violation from the wire to the run's outcome.
func TestCacheThatIgnoresInvalidations(t *testing.T) {
	var out strings.Builder
	w := newWorld(settings{seed: 1, answerWithin: time.Hour}, &out)
	p := w.site.pages[slices.IndexFunc(w.site.pages, func(p *page) bool { return !p.varies && p.includes == nil })]
	forgetful := httptest.NewUnstartedServer(http.HandlerFunc(func(response http.ResponseWriter, _ *http.Request) {
		describe(response.Header(), p, edition{page: p.id})
		_, _ = response.Write(w.site.body(edition{page: p.id}))
	}))
	forgetful.Config.Protocols = new(http.Protocols)
	forgetful.Config.Protocols.SetHTTP1(true)
	forgetful.Config.Protocols.SetUnencryptedHTTP2(true)
	forgetful.Start()
	defer forgetful.Close()
	c := newClient(w, forgetful.Listener.Addr().String())
	defer c.close()

	w.history.change([]*page{p}, "a ban")(time.Now())
	random := w.random(streamVisitors)
	for range 2 * maxViolations {
		c.visit(t.Context(), random, p)
	}
	if ended := w.tally.finished.Err() != nil; !ended || strings.Count(out.String(), "VIOLATION: stale: version 0 of "+p.path()) != maxViolations {
		t.Errorf("ended: %t, after\n%s", ended, &out)
	}
}
