// Package audit finds the pages that a site forgot to invalidate. It takes a random sample of
// the fresh objects, fetches each again without storing it, and compares the two.
//
// A page that differs is fetched once more after a pause. It is stale only if the origin gives
// the same answer twice, and the cache still has the same object.
//
// An [Auditor] runs one audit at a time, and is safe for concurrent use. It has one lock,
// under which it calls nothing.
package audit

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"cached/ban"
	"cached/cache"
	"cached/internal/base/pace"
	"cached/internal/base/panics"
	"cached/internal/base/wake"
	"cached/internal/refill"
	"cached/memory"
)

// The defaults and bounds of a [Plan].
const (
	DefaultRate   = 10
	MaxRate       = 10_000
	DefaultSample = 1000
	MaxSample     = 10_000
)

const (
	// pause lies between the two fetches of a page. It lets a clock in the page move on,
	// and a purge arrive that was on its way.
	pause = 2 * time.Second
	// maxReplay bounds the memory of one page of the sample.
	maxReplay = 2 << 10
)

// ErrRunning refuses an audit while another is under way.
var ErrRunning = errors.New("an audit is under way")

// Plan says what an audit is to do. Its JSON form is sent.
type Plan struct {
	// ID is the same on every node that takes part.
	ID  uint64 `json:"id,string"`
	Who string `json:"who"`
	// Rate is in fetches a second.
	Rate float64 `json:"rate"`
	// Sample is how many objects to take.
	Sample int `json:"sample"`
	// Filter has the words of a ban that those must match, or is nil.
	Filter []string `json:"filter,omitempty"`
}

// Check says what is wrong with the plan, if anything.
func (p *Plan) Check() error {
	_, err := p.expr()
	switch {
	case !(p.Rate > 0 && p.Rate <= MaxRate):
		return fmt.Errorf("the rate must be above 0 and at most %d", MaxRate)
	case p.Sample < 1 || p.Sample > MaxSample:
		return fmt.Errorf("the sample must have 1 to %d objects", MaxSample)
	}
	return err
}

func (p *Plan) expr() (*ban.Expr, error) {
	if p.Filter == nil {
		return nil, nil
	}
	e, err := ban.Parse(p.Filter)
	if err == nil && e.Reads()&ban.OtherHeaders != 0 {
		err = errors.New("of a request, only req.url and req.http.host are stored with an object")
	}
	return e, err
}

// Config is what an auditor works with.
type Config struct {
	Cache *cache.Cache
	// Memory pays for unpacking bodies.
	Memory *memory.Budget
	// Fetch gets the origin's answer to a request for an object, without storing it, and calls read with it
	// unless the fetch fails. It reports false if it did not ask, because VCL leads the request elsewhere.
	Fetch   func(replay *cache.Replay, stored *cache.Object, read func(*cache.Object, io.Reader)) (asked bool)
	OnPanic panics.Reporter
}

// Auditor audits one cache.
type Auditor struct {
	config Config
	starts chan struct{} // nudged for a new audit
	nudges chan struct{} // nudged when there is a page to look at

	mu      sync.Mutex
	current *run // nil before the first audit
	totals  Stats
	changed bool // since the last snapshot
}

// A run is one audit. Its exported fields are its snapshot, in package gob's encoding.
// Another release may read that, so fields are only ever added.
type run struct {
	Findings Findings
	// Sampled says that the sample has been drawn, and Unseen is what is left of it.
	Sampled bool
	Unseen  []cache.Replay
	// Share is the stale share of the latest audit that has ended, which may be this one.
	Share float64

	suspects []*look // by the time of their second fetch
	underWay map[*look]bool
	size     int64 // of the sample
}

// New returns an auditor that has not audited anything.
func New(config Config) *Auditor {
	return &Auditor{config: config, starts: make(chan struct{}, 1), nudges: make(chan struct{}, 1)}
}

// Start begins an audit, which takes the place of the last one.
func (a *Auditor) Start(plan Plan) error {
	if err := plan.Check(); err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	next := &run{Findings: Findings{Plan: plan, State: Running, Started: time.Now()}, underWay: make(map[*look]bool)}
	if last := a.current; last != nil {
		if last.Findings.State == Running {
			return ErrRunning
		}
		next.Share = last.Share
	}
	a.current, a.changed = next, true
	wake.Nudge(a.starts)
	return nil
}

// Stop ends the audit under way, and reports whether there was one. Its findings stay.
func (a *Auditor) Stop() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	r := a.running()
	if r != nil {
		a.end(r, Stopped)
	}
	return r != nil
}

// running needs mu.
func (a *Auditor) running() *run {
	if a.current == nil || a.current.Findings.State != Running {
		return nil
	}
	return a.current
}

// end needs mu.
func (a *Auditor) end(r *run, state State) {
	f := &r.Findings
	f.State, f.Ended = state, time.Now()
	f.Evidence = f.Evidence.essence(len(f.Evidence.Pages))
	if f.Compared() > 0 {
		r.Share = f.StaleShare()
	}
	r.Unseen, r.suspects, r.underWay, r.size, a.changed = nil, nil, nil, 0, true
}

// Run carries out the audits until ctx ends.
func (a *Auditor) Run(ctx context.Context) {
	var sampler sync.WaitGroup
	defer sampler.Wait()
	sampler.Go(func() {
		for ctx.Err() == nil {
			_ = a.config.OnPanic.Run("drawing a sample", func() { a.sample(ctx) }) // It has been reported.
			select {
			case <-a.starts:
			case <-ctx.Done():
			}
		}
	})
	rate := func() float64 {
		a.mu.Lock()
		defer a.mu.Unlock()
		if r := a.running(); r != nil && r.Sampled {
			return r.Findings.Plan.Rate
		}
		return 0
	}
	pace.Run(ctx, a.nudges, rate, func() func() {
		for ctx.Err() == nil {
			r, l := a.take()
			if l == nil {
				break
			}
			// A page that has gone costs no fetch, and so no turn.
			if stored := a.find(l); stored != nil {
				return func() { a.settle(r, l, a.examine(ctx, l, stored)) }
			}
			a.settle(r, l, skipped)
		}
		return nil
	}, a.config.OnPanic)
}

// sample draws the sample of an audit that has none yet.
func (a *Auditor) sample(ctx context.Context) {
	a.mu.Lock()
	r := a.running()
	due := r != nil && !r.Sampled
	a.mu.Unlock()
	if !due {
		return
	}
	plan, now := &r.Findings.Plan, time.Now()
	filter, _ := plan.expr() // Start has checked it.
	var sample []cache.Replay
	var eligible int
	_, err := a.config.Cache.Visit(ctx, filter, func(o *cache.Object) {
		if !isEligible(o, now) {
			return
		}
		eligible++
		if len(sample) < plan.Sample {
			sample = append(sample, o.Replay())
		} else if i := rand.IntN(eligible); i < len(sample) {
			sample[i] = o.Replay()
		}
	})
	// After any other error, as from a disk that does not answer, the sample is of the objects that could be read.
	if ctx.Err() != nil || errors.Is(err, cache.ErrClosed) {
		return
	}
	// In this order, what an audit has found at any moment holds for the whole cache.
	rand.Shuffle(len(sample), func(i, j int) { sample[i], sample[j] = sample[j], sample[i] })
	drawn := len(sample)
	sample = slices.DeleteFunc(sample, func(replay cache.Replay) bool { return replay.Size() > maxReplay || refill.HoldsCredentials(&replay) })

	a.mu.Lock()
	defer a.mu.Unlock()
	if a.running() == r {
		r.Findings.Counts = Counts{Eligible: eligible, Sampled: drawn, Skipped: drawn - len(sample)}
		r.Sampled, r.Unseen, r.size, a.changed = true, sample, sizeOf(sample), true
		a.endIfDone(r)
		wake.Nudge(a.nudges)
	}
}

func sizeOf(sample []cache.Replay) (size int64) {
	for i := range sample {
		size += sample[i].Size()
	}
	return size
}

// endIfDone needs mu.
func (a *Auditor) endIfDone(r *run) {
	if len(r.Unseen)+len(r.suspects)+len(r.underWay) == 0 {
		a.end(r, Done)
	}
}

// take returns the page to look at next, if any is due.
func (a *Auditor) take() (r *run, l *look) {
	a.mu.Lock()
	defer a.mu.Unlock()
	switch r = a.running(); {
	case r == nil:
		return nil, nil
	case len(r.suspects) > 0 && !time.Now().Before(r.suspects[0].again):
		l, r.suspects = r.suspects[0], r.suspects[1:]
	case len(r.Unseen) > 0:
		l, r.Unseen = &look{replay: r.Unseen[0]}, r.Unseen[1:]
	default:
		return nil, nil
	}
	r.underWay[l] = true
	return r, l
}

func (a *Auditor) settle(r *run, l *look, found verdict) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.totals.Fetches, l.fetches = a.totals.Fetches+l.fetches, 0
	if a.running() != r {
		return
	}
	delete(r.underWay, l)
	a.changed = true
	switch f := &r.Findings; found {
	case suspect:
		l.again, r.suspects = time.Now().Add(pause), append(r.suspects, l)
		time.AfterFunc(pause, func() { wake.Nudge(a.nudges) })
	case unchanged:
		f.Unchanged++
		f.Evidence.addUnchanged(l.page)
		a.totals.Unchanged++
	case stale:
		f.Stale++
		f.Evidence.addStale(l.page)
		a.totals.Stale++
	case volatile:
		f.Volatile++
	case failed:
		f.Failed++
	case skipped:
		f.Skipped++
	case interrupted:
		r.Unseen = append(r.Unseen, l.replay)
		wake.Nudge(a.nudges)
	}
	l.page = Page{}
	a.endIfDone(r)
}

// Findings returns those of the latest audit with at most so many stale pages, or nil if there has been none.
func (a *Auditor) Findings(pages int) *Findings {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.current == nil {
		return nil
	}
	f := a.current.Findings
	f.Evidence = f.Evidence.essence(pages)
	return &f
}

// Stats describes an auditor.
type Stats struct {
	// Gauges. StaleShare is that of the latest audit to have ended, and Size is in bytes.
	Running    bool
	StaleShare float64
	Size       int64
	// Totals of this run.
	Fetches, Unchanged, Stale int64
}

// Stats returns the current figures.
func (a *Auditor) Stats() Stats {
	a.mu.Lock()
	defer a.mu.Unlock()
	s := a.totals
	if r := a.current; r != nil {
		s.Running, s.StaleShare, s.Size = a.running() != nil, r.Share, r.size+r.Findings.Evidence.size()
	}
	return s
}

// Snapshot returns what [Auditor.Restore] needs, or nil if that has not changed since the last call.
func (a *Auditor) Snapshot() []byte {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.changed {
		return nil
	}
	a.changed = false
	saved := *a.current
	saved.Unseen = nil // The pages that are half done start over, and come first.
	for l := range saved.underWay {
		saved.Unseen = append(saved.Unseen, l.replay)
	}
	for _, l := range saved.suspects {
		saved.Unseen = append(saved.Unseen, l.replay)
	}
	saved.Unseen = append(saved.Unseen, a.current.Unseen...)
	var data bytes.Buffer
	_ = gob.NewEncoder(&data).Encode(&saved) // These types always encode.
	return data.Bytes()
}

// Restore goes on from a snapshot.
func (a *Auditor) Restore(snapshot []byte) error {
	r := &run{underWay: make(map[*look]bool)}
	if err := gob.NewDecoder(bytes.NewReader(snapshot)).Decode(r); err != nil {
		return err
	}
	if err := r.Findings.Plan.Check(); err != nil {
		return err
	}
	r.size = sizeOf(r.Unseen)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.current, a.changed = r, false
	return nil
}
