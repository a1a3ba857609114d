package audit

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/filter"
	"cached/internal/wire/http1"
	"cached/memory"
)

// MaxBody is the size of the largest body that is compared, before and after it is unpacked.
const MaxBody = 16 << 20

var errTooLarge = errors.New("the body is too large to compare")

// A verdict is the outcome of one fetch.
type verdict uint8

const (
	skipped verdict = iota
	failed
	unchanged
	suspect // it differs, and has yet to be fetched again
	stale
	volatile
	interrupted // by a stop
)

// A look is the examination of one page. It belongs to whoever has taken it.
type look struct {
	replay  cache.Replay
	page    Page
	fetches int64 // that have yet to be counted

	// These are set for a suspect.
	id             uint64 // of the object
	stored, origin fingerprint
	again          time.Time
}

// A fingerprint stands for what a visitor sees of a response. It leaves out the other
// headers, most of which change from one response to the next.
type fingerprint struct {
	status   int
	location string
	body     [sha256.Size]byte
}

func (f fingerprint) differenceTo(origin fingerprint) string {
	switch {
	case f.status != origin.status:
		return fmt.Sprintf("status %d, now %d", f.status, origin.status)
	case f.location != origin.location:
		return "location"
	}
	return "body"
}

// isEligible reports whether an object may be in a sample.
func isEligible(o *cache.Object, now time.Time) bool {
	life := o.Lifetime()
	length, _ := o.Len()
	return o.Replayable() && now.Sub(life.Origin) < life.TTL && length <= MaxBody && filter.FlagsOf(o)&filter.Sliced == 0
}

// find returns a copy of the object to compare, or nil if there is none any more.
func (a *Auditor) find(l *look) *cache.Object {
	o := a.config.Cache.Fresh(&l.replay)
	if o == nil || !isEligible(o, time.Now()) || l.id != 0 && o.ID() != l.id {
		return nil
	}
	return o
}

// examine fetches a page once.
func (a *Auditor) examine(ctx context.Context, l *look, stored *cache.Object) verdict {
	isFirst := l.id == 0
	if isFirst {
		body, found := a.config.Cache.OpenOriginal(stored)
		if !found {
			return skipped
		}
		var err error
		l.stored, err = a.fingerprint(ctx, stored, &body)
		body.Close()
		if err != nil {
			return skipped
		}
	}
	var origin fingerprint
	err := errors.New("no response")
	asked := a.config.Fetch(&l.replay, stored, func(o *cache.Object, body io.Reader) { origin, err = a.fingerprint(ctx, o, body) })
	if asked {
		l.fetches++
	}
	switch {
	case ctx.Err() != nil:
		return interrupted
	case !asked || errors.Is(err, errTooLarge):
		return skipped
	case err != nil || isTrouble(origin.status):
		return failed
	case isFirst && origin == l.stored:
		l.page = a.describe(stored, "")
		return unchanged
	case isFirst:
		l.id, l.origin = stored.ID(), origin
		return suspect
	case origin != l.origin:
		return volatile
	case a.find(l) == nil:
		return skipped // The site has not forgotten it after all.
	}
	l.page = a.describe(stored, l.stored.differenceTo(origin))
	return stale
}

// isTrouble reports whether a status says something of the origin, rather than of the page.
func isTrouble(status int) bool {
	return http1.IsFailure(status) || status >= http.StatusInternalServerError ||
		status == http.StatusTooManyRequests || status == http.StatusRequestTimeout
}

// fingerprint reads a body. It unpacks one with gzip, since the same page can be packed in many ways.
func (a *Auditor) fingerprint(ctx context.Context, o *cache.Object, body io.Reader) (f fingerprint, err error) {
	if filter.FlagsOf(o)&filter.Gzipped != 0 {
		decoder := a.config.Memory.Reservation(memory.Decoders)
		if err := decoder.Wait(ctx, filter.DecompressorSize); err != nil {
			return f, err
		}
		defer decoder.Release()
		plain := filter.Gunzip(body, nil, "")
		defer plain.Close()
		body = plain
	}
	hash := sha256.New()
	length, err := filter.Copy(a.config.Memory, hash, io.LimitReader(body, MaxBody+1))
	if length > MaxBody {
		return f, errTooLarge
	}
	location, _ := o.Header("Location", 0)
	return fingerprint{o.Status() % 1000, strings.Clone(location), [sha256.Size]byte(hash.Sum(nil))}, err
}

func (a *Auditor) describe(o *cache.Object, difference string) Page {
	tags := a.config.Cache.Tags(o)
	for i, tag := range tags {
		tags[i] = abridge(tag)
	}
	slices.Sort(tags)
	return Page{
		Host: abridge(o.Host()), URL: abridge(o.URL()), Pattern: abridge(patternOf(o.Host(), o.URL())), Tags: slices.Compact(tags),
		Age: time.Since(o.Lifetime().Origin).Round(time.Second).Seconds(), Hits: o.Hits(), Difference: difference,
	}
}

// maxText is how much of a URL or a tag is kept.
const maxText = 512

// abridge returns a copy of s that is of bounded length, and that JSON can carry.
func abridge(s string) string {
	if len(s) > maxText {
		s = s[:maxText] + "..."
	}
	return strings.Clone(strings.ToValidUTF8(s, "\uFFFD"))
}
