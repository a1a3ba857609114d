// Package invalidate owns an invalidation from start to end, whoever asked for it:
// it parses it, has the cache apply it, puts it on record, passes it to the cluster,
// and makes it durable. Nothing else calls [cache.Cache.Apply].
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
	"strings"
	"sync/atomic"
	"time"

	"cached/cache"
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

	history  history
	rejected atomic.Uint64
}

// Batch is the invalidations of one command or one subroutine.
type Batch struct {
	invalidator *Invalidator
	source      cache.Source
}

// Begin starts a batch.
func (inv *Invalidator) Begin(by cache.Source) Batch { return Batch{inv, by} }

// Do puts op in force, or on record as rejected. The context ends only the counting.
func (b Batch) Do(ctx context.Context, op Op) (cache.Count, error) {
	inv := b.invalidator
	n, err := op.parse(b.source)
	if err != nil {
		inv.rejected.Add(1)
		text := cmp.Or(op.Text, strings.Join(op.Words, " "))
		inv.history.add(record{Entry: Entry{Time: time.Now(), Kind: op.Kind, Who: b.source.Who, Text: text, Rejected: err.Error()}})
		return cache.Count{}, err
	}
	receipt := inv.Cache.Apply(n)
	inv.record(n.Time, op.Kind, n, receipt)
	if inv.Publish != nil {
		inv.Publish(n)
	}
	if op.Kind != BanNow && op.Kind != BanSoft {
		return cache.Count{Objects: receipt.Removed()}, nil
	}
	count, err := inv.Cache.Sweep(ctx, n, receipt)
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrUncounted, err)
	}
	return count, err
}

// Commit returns once the batch would outlast a crash. After an error it is in
// force all the same, but a restart could undo it. A zero Batch has nothing to commit.
func (b Batch) Commit() error {
	if b.invalidator == nil {
		return nil
	}
	err := b.invalidator.Cache.Sync()
	if sync := b.invalidator.SyncOutbox; sync != nil {
		err = errors.Join(err, sync())
	}
	return err
}

// Receive applies an invalidation that the cluster is not to hear of from this node.
func (inv *Invalidator) Receive(n *cache.Invalidation) {
	inv.record(time.Now(), kindOf(n), n, inv.Cache.Apply(n))
}

// NoteCollapse puts on record the ban of a [cache.BansCollapsed] event.
func (inv *Invalidator) NoteCollapse(receipt cache.Receipt) {
	inv.record(time.Now(), Collapse, cache.BanEverything(cache.Source{Who: "cached"}), receipt)
}

func (inv *Invalidator) record(at time.Time, kind Kind, n *cache.Invalidation, receipt cache.Receipt) {
	entry := Entry{Time: at, Kind: kind, Who: n.Source.Who}
	switch n.Scope {
	case cache.ByBan:
		entry.Text, entry.Warning = n.Expr.String(), strings.Join(n.Expr.Warnings(), "; ")
	case cache.ByTags:
		entry.Text = strings.Join(n.Tags, " ")
	case cache.ByKey:
		entry.Text = cmp.Or(n.Source.Target, hex.EncodeToString(n.Key[:]))
	}
	inv.history.add(record{entry, receipt})
}

// Test works out what a ban would remove now, and changes nothing.
func (inv *Invalidator) Test(ctx context.Context, op Op) (cache.Preview, error) {
	expr, err := op.parseBan()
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
