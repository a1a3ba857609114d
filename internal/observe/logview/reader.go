package logview

import (
	"cmp"
	"context"
	"slices"
	"time"

	"cached/internal/base/escape"
	"cached/internal/base/wake"
	"cached/internal/observe/txlog"
)

// A Source yields encoded records. Read appends none if it has none at the moment, and counts
// those that it could not deliver.
type Source interface {
	Read(dst []byte) (records []byte, lost uint64)
}

// Options says what a Reader shows.
type Options struct {
	Grouping Grouping
	// Query may be nil.
	Query *Query
	// Hidden are the tags that are left out, after the query has seen them.
	Hidden []txlog.Tag
	// Credentials leaves the values of cookies and the like as they are.
	Credentials bool
	// NoCommands leaves out the admin commands and their replies, before the query sees them.
	NoCommands bool
	// CutAt is the length from which a record may have lost its end.
	CutAt int
	// Follow has the reader wait for more, where it would otherwise end.
	Follow bool
	// MaxSize bounds the memory for groups that are not complete yet.
	MaxSize int64
}

// pollInterval is how often a reader that has caught up looks for more.
const pollInterval = 20 * time.Millisecond

// A Reader turns a source into groups.
type Reader struct {
	Options
	source    Source
	assembler *assembler
	buffer    []byte
	ended     bool
	expired   time.Time // when it last gave up on old groups

	// failures are the groups of failed transactions that have yet to be shown, oldest
	// first. shown says, for each of their transactions, whether it has been.
	failures []*Group
	shown    map[txlog.ID]bool
}

// NewReader returns a reader that also shows the failures, unless the source still has them.
func NewReader(source Source, failures []txlog.Batch, o Options) *Reader {
	r := &Reader{Options: o, source: source, assembler: newAssembler(o.Grouping, o.MaxSize), expired: time.Now(), shown: make(map[txlog.ID]bool)}
	// Only requests and fetches are kept, and as whole groups they can be told from the source's.
	kept := newAssembler(ByRequest, 1<<62)
	if o.Grouping == ByXID || o.Grouping == Raw {
		kept.grouping = ByXID
	}
	kept.adopts = true
	for _, batch := range failures {
		for e := range batch.Entries() {
			kept.add(e, r.expired)
			r.shown[e.ID] = false
		}
	}
	kept.finish()
	r.failures = kept.done
	slices.SortStableFunc(r.failures, func(a, b *Group) int { return cmp.Compare(a.Time, b.Time) })
	return r
}

// Ended reports whether there is nothing more to come.
func (r *Reader) Ended() bool { return r.ended && len(r.assembler.done)+len(r.failures) == 0 }

// Read yields the groups that the query picks, until yield returns false, ctx ends or the
// reader does. A reader that follows also returns once it has yielded all that there is.
func (r *Reader) Read(ctx context.Context, yield func(*Group) bool) {
	for yielded := false; ctx.Err() == nil && !r.Ended(); {
		g := r.next()
		if g == nil {
			if progressed := r.fill(); progressed {
				continue
			}
			if yielded {
				return
			}
			wake.Sleep(ctx, pollInterval)
			continue
		}
		if picked := r.prepare(g); !picked {
			continue
		}
		yielded = true
		if more := yield(g); !more {
			return
		}
	}
}

// lateness is how much later than its time a group may stand in the source.
const lateness = 1.0

// next returns the next group of the source, or before that a failure which the source has
// proved to lack. It returns nil if the source must be read first.
func (r *Reader) next() *Group {
	a := r.assembler
	for len(r.failures) > 0 && (r.ended && len(a.done) == 0 || len(a.done) > 0 && r.failures[0].Time < a.done[0].Time-lateness) {
		g := r.failures[0]
		r.failures[0], r.failures = nil, r.failures[1:]
		if r.shown[g.Transactions[0].id] {
			continue
		}
		r.markShown(g)
		if r.Grouping != Raw {
			return g
		}
		single := newAssembler(Raw, 0)
		for _, record := range g.Transactions[0].Records {
			single.add(txlog.Entry{ID: g.Transactions[0].id, Tag: record.Tag, Text: record.Text}, time.Time{})
		}
		a.done = append(single.done, a.done...)
		break
	}
	for len(a.done) > 0 {
		g := a.done[0]
		a.done[0], a.done = nil, a.done[1:]
		if repeated := len(g.Transactions) > 0 && r.Grouping != Raw && r.shown[g.Transactions[0].id]; !repeated {
			r.markShown(g)
			return g
		}
	}
	return nil
}

func (r *Reader) markShown(g *Group) {
	for _, t := range g.Transactions {
		if _, failed := r.shown[t.id]; failed {
			r.shown[t.id] = true
		}
	}
}

// fill reads the source, and reports whether that has changed anything.
func (r *Reader) fill() (progressed bool) {
	if r.ended {
		return true
	}
	a, now := r.assembler, time.Now()
	var lost uint64
	r.buffer, lost = r.source.Read(r.buffer[:0])
	if lost > 0 {
		a.finish() // The rest of the open groups may be among the lost.
		a.done = append(a.done, &Group{Time: a.clock, Lost: lost})
	}
	for e := range (txlog.Batch{Data: r.buffer}).Entries() {
		a.add(e, now)
	}
	if len(r.buffer) == 0 && !r.Follow {
		r.ended = true
		a.finish()
	}
	if now.Sub(r.expired) > time.Second {
		r.expired = now
		a.expire(now)
	}
	return r.ended || len(r.buffer) > 0 || len(a.done) > 0
}

// prepare makes g fit to be shown, and reports whether it is to be. The query sees what
// is masked as masked, or it could be used to guess it.
func (r *Reader) prepare(g *Group) bool {
	if g.Lost > 0 {
		return true
	}
	if r.NoCommands && len(g.Transactions) > 0 && slices.ContainsFunc(g.Transactions[0].Records, func(r Record) bool { return r.Tag == txlog.CLI }) {
		return false // Each is a group of its own.
	}
	if !r.Credentials {
		mask(g, r.CutAt)
	}
	if r.Query != nil && !r.Query.Matches(g) {
		return false
	}
	for _, t := range g.Transactions {
		t.Records = slices.DeleteFunc(t.Records, func(record Record) bool { return slices.Contains(r.Hidden, record.Tag) })
		for i := range t.Records {
			t.Records[i].Text = escape.Line(t.Records[i].Text) // The log leaves some tags as they came.
		}
	}
	return r.Grouping != Raw || len(g.Transactions[0].Records) > 0
}
