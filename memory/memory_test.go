package memory

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

const mebibyte = 1 << 20

func holder(t *testing.T, b *Budget, class Class, n int64) *Reservation {
	t.Helper()
	r := new(b.Reservation(class))
	if err := r.Grow(n); err != nil {
		t.Fatal(err)
	}
	return r
}

func TestClassStopsAtItsShare(t *testing.T) {
	b := New(64 * mebibyte)
	alone := holder(t, b, Replies, 10*mebibyte)
	other := b.Reservation(Replies)
	if err := other.Grow(1); !errors.Is(err, ErrNoRoom) {
		t.Errorf("past the share: %v", err)
	}
	holder(t, b, Heads, 4*mebibyte).Release()
	alone.Release()
	if err := other.Grow(b.Share(Replies)); err != nil || b.Used(Replies) != 4*mebibyte {
		t.Errorf("%v, with %d used", err, b.Used(Replies))
	}
}

func TestGrowthPastTheAllowanceEvicts(t *testing.T) {
	b := New(64 * mebibyte)
	b.Add(Objects, b.Size())
	b.SetEvictor(func() { b.Add(Objects, b.Free()) })
	holder(t, b, VCLs, allowance).Set(allowance + 100)
	if left := b.Used(Objects); left != b.Size()-100 || b.Pinned() != 100 {
		t.Errorf("%d of the objects are left, and %d pinned", left, b.Pinned())
	}
}

func TestLongestStalledIsCutFirst(t *testing.T) {
	b := New(64 * mebibyte)
	var cut string
	first, second, third := holder(t, b, Heads, mebibyte), holder(t, b, Heads, mebibyte), holder(t, b, Heads, 2*mebibyte)
	first.Stall(func() { cut += "first" })
	second.Stall(func() { cut += "second" })
	first.Stall(func() { cut += "first" })
	b.CutStalled(Heads, mebibyte, 0)
	if err := third.Grow(mebibyte); err != nil || cut != "second" {
		t.Errorf("%v, after cutting %q", err, cut)
	}
	for _, r := range []*Reservation{first, second, third} {
		r.Release()
	}
	if b.Used(Heads) != 0 {
		t.Errorf("%d are left", b.Used(Heads))
	}
}

func TestWaitSparesThoseWhoMakeProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(64 * mebibyte)
		busy, waiter, start := holder(t, b, Decoders, 8*mebibyte), b.Reservation(Decoders), time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if err := waiter.Wait(ctx, 1); !errors.Is(err, ErrNoRoom) || time.Since(start) != time.Minute {
			t.Errorf("%v after %v", err, time.Since(start))
		}
		start = time.Now()
		busy.Stall(busy.Release)
		if err := waiter.Wait(t.Context(), 1); err != nil || time.Since(start) != Patience || b.Used(Decoders) != 1 {
			t.Errorf("%v after %v, with %d used", err, time.Since(start), b.Used(Decoders))
		}
	})
}
