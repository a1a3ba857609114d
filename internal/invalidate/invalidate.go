// Package invalidate owns an invalidation from start to end, whoever asked for it:
// it parses it, has the cache apply it, puts it on record, passes it to the cluster,
// and makes it durable. It also ends its hold, and has its pages refilled. Nothing else calls [cache.Cache.Apply].
//
//	batch := invalidator.Begin(source)
//	count, err := batch.Do(ctx, op)
//	err = batch.Commit() // only now may the client be told
//
// An Invalidator is safe for concurrent use, and the commits of many batches share
// one write to the disk. A Batch belongs to one goroutine.
package invalidate

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"cached/cache"
	"cached/internal/refill"
)

// ErrUncounted is wrapped by the error of a ban that is in force, but whose count was cut short.
var ErrUncounted = errors.New("counting ended early")

// Invalidator invalidates the objects of one cache.
type Invalidator struct {
	Cache *cache.Cache
	// Publish, unless nil, passes an invalidation on to the cluster, and copies what
	// it keeps. SyncOutbox, unless nil, makes durable what Publish has kept. They
	// are set before the first batch.
	Publish    func(*cache.Invalidation)
	SyncOutbox func() error
	// Refills, unless nil, fetches the pages of the invalidations that ask for that.
	Refills *refill.Queue
	// Logger, unless nil, hears of every flush, and of all that an administrator invalidates.
	Logger *slog.Logger

	// gate is read-locked while an invalidation is applied or committed here. See handover.go.
	gate        sync.RWMutex
	forward     Forwarder
	unforwarded atomic.Pointer[error]

	history  history
	holds    holds
	rejected atomic.Uint64

	saving sync.Mutex // keeps the changes to one entry in order, and comes before history.mu
	ledger Ledger
}

// Batch is the invalidations of one command or one subroutine.
type Batch struct {
	invalidator *Invalidator
	source      cache.Source
}

// Begin starts a batch.
func (inv *Invalidator) Begin(by cache.Source) Batch { return Batch{inv, by} }

// Do puts op in force, or on record as rejected. The context ends only the counting, and the search for pages to refill.
func (b Batch) Do(ctx context.Context, op Op) (cache.Count, error) {
	inv := b.invalidator
	b.source.Serial = inv.history.nextSerial()
	n, err := op.parse(b.source)
	if err != nil {
		inv.rejected.Add(1)
		text := cmp.Or(op.Text, strings.Join(op.Words, " "))
		inv.history.add(&record{Entry: Entry{Serial: b.source.Serial, Time: time.Now(), Kind: op.Kind, Who: b.source.Who, Text: text, Rejected: err.Error()}})
		return cache.Count{}, err
	}
	done, forward := inv.apply(ctx, op, n)
	for forward != nil {
		if count, err := inv.pass(ctx, forward, b.source.Who, op); !errors.Is(err, ErrTakenBack) {
			return count, err
		}
		done, forward = inv.apply(ctx, op, n)
	}
	if op.Kind != BanNow && op.Kind != BanSoft {
		return cache.Count{Objects: done.receipt.Removed(), Refills: done.refills}, nil
	}
	count, err := inv.Cache.Sweep(ctx, n, done.receipt)
	count.Refills = done.refills
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrUncounted, err)
	}
	return count, err
}

// apply puts n in force, unless that is for another process to do.
func (inv *Invalidator) apply(ctx context.Context, op Op, n *cache.Invalidation) (effect, Forwarder) {
	inv.gate.RLock()
	defer inv.gate.RUnlock()
	if inv.forward != nil {
		return effect{}, inv.forward
	}
	done := inv.enforce(ctx, op.Kind, n, true)
	inv.log(done.entry, op.FromAdmin)
	// A purge that found nothing has no commit to share, and its entry can wait.
	if n.Scope == cache.ByBan || done.receipt.Removed() > 0 {
		inv.saveChanges()
	}
	if inv.Publish != nil {
		inv.Publish(n)
	}
	return done, nil
}

// Commit returns once the batch would outlast a crash. After an error it is in
// force all the same, but a restart could undo it. A zero Batch has nothing to commit.
func (b Batch) Commit() error {
	inv := b.invalidator
	if inv == nil {
		return nil
	}
	inv.gate.RLock()
	defer inv.gate.RUnlock()
	if inv.forward != nil {
		if err := inv.unforwarded.Load(); err != nil {
			return *err
		}
		return nil
	}
	err := inv.Cache.Sync()
	if inv.SyncOutbox != nil {
		err = errors.Join(err, inv.SyncOutbox())
	}
	return err
}

// Receive applies an invalidation that the cluster is not to hear of from this node.
func (inv *Invalidator) Receive(n *cache.Invalidation) {
	kind := kindOf(n)
	if f := n.FollowUp; f.HoldID != 0 && f.Hold <= 0 {
		kind = HoldEnd
		if known := inv.holds.hurry(f.HoldID); known {
			return
		}
	}
	ctx := context.Background()
	if n.FollowUp.Refill {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, SearchPatience)
		defer cancel()
	}
	own := *n
	own.Source.Serial = inv.history.nextSerial()
	inv.log(inv.enforce(ctx, kind, &own, false).entry, false)
}

// NoteCollapse puts on record the ban of a [cache.BansCollapsed] event.
func (inv *Invalidator) NoteCollapse(receipt cache.Receipt) {
	inv.record(time.Now(), Collapse, cache.BanEverything(cache.Source{Who: "cached", Serial: inv.history.nextSerial()}), receipt)
}

func (inv *Invalidator) record(at time.Time, kind Kind, n *cache.Invalidation, receipt cache.Receipt) Entry {
	r := &record{Entry: Entry{Serial: n.Source.Serial, Time: at, Kind: kind, Who: n.Source.Who, Text: textOf(n), Removed: receipt.Removed()}, receipt: receipt}
	r.Hold, r.Refill = n.FollowUp.Hold, n.FollowUp.Refill
	switch n.Scope {
	case cache.ByBan:
		r.Flush, r.Warning = n.Expr.IsFlush(), strings.Join(n.Expr.Warnings(), "; ")
		if kind != Collapse {
			r.tags = strings.Join(inv.Cache.TagsOfBan(n.Expr), " ")
		}
	case cache.ByTags:
		r.Flush, r.tags = r.Removed >= largeCount && 2*r.Removed > receipt.Of(), r.Text
	case cache.ByKey:
	}
	return inv.history.add(r)
}

func textOf(n *cache.Invalidation) string {
	switch n.Scope {
	case cache.ByBan:
		return n.Expr.String()
	case cache.ByTags:
		return strings.Join(n.Tags, " ")
	default:
		return cmp.Or(n.Source.Target, hex.EncodeToString(n.Key[:]))
	}
}

func (inv *Invalidator) log(e Entry, fromAdmin bool) {
	if inv.Logger == nil || !e.Flush && !fromAdmin {
		return
	}
	message := "invalidation"
	if e.Flush {
		message = "flush"
	}
	inv.Logger.Info(message, "kind", string(e.Kind), "by", e.Who, "what", e.withoutCredentials().Text)
}

// Rehearse describes what op would do now, and changes nothing.
func (inv *Invalidator) Rehearse(ctx context.Context, op Op) (Entry, cache.Count, error) {
	n, err := op.parse(cache.Source{})
	if err != nil {
		return Entry{Kind: op.Kind, Text: abridge(op.Text), Rejected: err.Error()}, cache.Count{}, err
	}
	count, err := inv.Cache.Matches(ctx, n)
	return Entry{Kind: op.Kind, Text: abridge(textOf(n)), Removed: count.Objects}, count, err
}

// Test works out what a ban would remove now, and changes nothing.
func (inv *Invalidator) Test(ctx context.Context, op Op) (cache.Preview, error) {
	expr, err := op.ParseBan()
	if err != nil {
		return cache.Preview{}, err
	}
	preview, err := inv.Cache.TestBan(ctx, expr)
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrUncounted, err)
	}
	return preview, err
}

// Rejected counts the invalidations that did not parse.
func (inv *Invalidator) Rejected() uint64 { return inv.rejected.Load() }
