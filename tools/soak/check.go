package main

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// The ways in which a response can be wrong.
var (
	errStale       = errors.New("stale")
	errMixedUp     = errors.New("mixed up")
	errTruncated   = errors.New("truncated")
	errLate        = errors.New("late")
	errUnexplained = errors.New("unexplained error")
)

// A visit is one request, and what was known before it was sent.
type visit struct {
	id      int64
	page    *page
	variant int
	method  string
	cookie  bool
	refresh bool // the VCL forces a miss
	gzip    bool
	upload  []byte
	// from and to are the ends of a range, if to is not 0.
	from, to int
	// held is the edition that the client has already, or nil.
	held *edition

	began  time.Time
	floors map[int]floor // by page
}

// An answer is as much of a response as arrived.
type answer struct {
	status int // 0 if not even the head did
	header http.Header
	body   []byte // unpacked
	broken error  // why the transfer ended early
	left   bool   // the client itself ended it
	stuck  bool   // it outlasted every timeout of the cache
	took   time.Duration
	// badGzip is why the body could not be unpacked to its end.
	badGzip error
}

func (a *answer) whole() bool { return a.broken == nil && !a.left }

// check returns how an answer is wrong, or nil if the cache may give it.
func (w *world) check(v *visit, a *answer) error {
	switch {
	case a.stuck:
		return fmt.Errorf("%w: no end to the response after %v", errLate, w.deadline())
	case a.took > w.answerWithin && !w.history.faulted(v.began, v.page.parts()...):
		return fmt.Errorf("%w: the response took %v, though the origin was well", errLate, a.took)
	case a.badGzip != nil && a.whole():
		return fmt.Errorf("%w: passed off as whole, but does not unpack: %w", errTruncated, a.badGzip)
	case a.broken != nil && !a.left && !w.history.faulted(v.began, v.page.parts()...):
		return fmt.Errorf("%w: the transfer broke after %d bytes: %w", errUnexplained, len(a.body), a.broken)
	case a.status == 0:
		return nil
	case a.status >= http.StatusInternalServerError:
		if !w.history.faulted(v.began, v.page) {
			return fmt.Errorf("%w: status %d", errUnexplained, a.status)
		}
		return v.checkBytes(a, a.body, []byte(errorBody(v.page)))
	case a.status == http.StatusOK,
		a.status == http.StatusPartialContent && v.to != 0,
		a.status == http.StatusNotModified && v.held != nil:
		return w.checkContent(v, a)
	}
	return fmt.Errorf("%w: status %d", errUnexplained, a.status)
}

func (w *world) checkContent(v *visit, a *answer) error {
	var e edition
	etag := a.header.Get("X-Edition")
	if _, err := fmt.Sscanf(etag, etagFormat, &e.page, &e.variant, &e.version); err != nil {
		return fmt.Errorf("%w: edition %q", errMixedUp, etag)
	}
	if err := errors.Join(w.checkEdition(v, v.page, e), v.checkHead(a)); err != nil {
		return err
	}
	want := w.site.body(e)
	switch {
	case a.status == http.StatusNotModified && e != *v.held:
		return fmt.Errorf("%w: 304 for %s to a client that holds %s", errMixedUp, etag, v.held.etag())
	case a.status == http.StatusNotModified:
		return nil
	case a.status == http.StatusPartialContent:
		span, total, _ := strings.Cut(a.header.Get("Content-Range"), "/")
		if span != fmt.Sprintf("bytes %d-%d", v.from, v.to) || total != "*" && total != strconv.Itoa(len(want)) {
			return fmt.Errorf("%w: Content-Range %s/%s of a body of %d bytes", errMixedUp, span, total, len(want))
		}
		return v.checkBytes(a, a.body, want[v.from:v.to+1])
	case len(v.page.includes) == 0 || len(a.body) < len(want):
		return v.checkBytes(a, a.body, want)
	}
	if err := v.checkBytes(a, a.body[:len(want)], want); err != nil {
		return err
	}
	return w.checkIncludes(v, a, a.body[len(want):])
}

// checkEdition judges an edition that was served for p, which is the page that
// was asked for or one that it includes.
func (w *world) checkEdition(v *visit, p *page, e edition) error {
	switch floor := v.floors[p.id]; {
	case e.page != p.id, e.variant != p.variantFor(v.variant), e.version > w.history.version(p):
		return fmt.Errorf("%w: edition %s for %s", errMixedUp, e.etag(), p.path())
	case e.version < floor.version:
		return fmt.Errorf("%w: version %d of %s, though %s ruled out those before %d, %v before the request",
			errStale, e.version, p.path(), floor.cause, floor.version, v.began.Sub(floor.from))
	}
	return nil
}

func (v *visit) checkHead(a *answer) error {
	personal := v.cookie || v.page.private || v.method == http.MethodPost
	etag := strings.TrimPrefix(a.header.Get("ETag"), "W/")
	switch fetchedFor := a.header.Get("X-Request"); {
	case len(v.page.includes) > 0 && etag != "":
		return fmt.Errorf("%w: an ETag on a page whose fragments change by themselves", errStale)
	case len(v.page.includes) == 0 && etag != a.header.Get("X-Edition"):
		return fmt.Errorf("%w: the ETag of another edition", errMixedUp)
	case personal && fetchedFor != strconv.FormatInt(v.id, 10):
		return fmt.Errorf("%w: not to be shared, but fetched for request %s", errMixedUp, fetchedFor)
	case v.upload != nil && a.header.Get("X-Received") != strconv.Itoa(int(crc32.ChecksumIEEE(v.upload))):
		return fmt.Errorf("%w: the origin received another request body", errMixedUp)
	case !v.gzip && a.header.Get("Content-Encoding") != "":
		return fmt.Errorf("%w: Content-Encoding that was not asked for", errMixedUp)
	}
	return nil
}

// checkIncludes judges the rest of an ESI page. Each fragment names itself on
// its first line.
func (w *world) checkIncludes(v *visit, a *answer, rest []byte) error {
	for _, fragment := range v.page.includes {
		heading, _, found := bytes.Cut(rest, []byte("\n"))
		if !found {
			return a.endsEarly("the heading of " + fragment.path())
		}
		var e edition
		if _, err := fmt.Sscanf(string(heading)+"\n", headingFormat, &e.page, &e.variant, &e.version); err != nil {
			return fmt.Errorf("%w: %.40q in place of %s", errMixedUp, heading, fragment.path())
		}
		if err := w.checkEdition(v, fragment, e); err != nil {
			return err
		}
		want := w.site.body(e)
		n := min(len(rest), len(want))
		if err := v.checkBytes(a, rest[:n], want); err != nil {
			return fmt.Errorf("%w, in the include of %s", err, fragment.path())
		}
		rest = rest[n:]
	}
	return v.checkBytes(a, rest, []byte(closing))
}

// checkBytes compares a stretch of the body with what it should be. A transfer
// that is known to have ended early may lack the end, and nothing else.
func (v *visit) checkBytes(a *answer, got, want []byte) error {
	if v.method == http.MethodHead || bytes.Equal(got, want) {
		return nil
	}
	if bytes.HasPrefix(want, got) {
		return a.endsEarly(fmt.Sprintf("byte %d of %d", len(got), len(want)))
	}
	same := 0
	for same < len(want) && got[same] == want[same] {
		same++
	}
	return fmt.Errorf("%w: byte %d of %d starts %.40q, not %.40q", errMixedUp, same, len(want), got[same:], want[same:])
}

func (a *answer) endsEarly(where string) error {
	if a.whole() {
		return fmt.Errorf("%w: passed off as whole, but ends at %s", errTruncated, where)
	}
	return nil
}
