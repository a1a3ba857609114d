package invalidate

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"

	"cached/cache"
)

func newInvalidator(t *testing.T) *Invalidator {
	c := cache.New(cache.DefaultConfig())
	t.Cleanup(c.Close)
	return &Invalidator{Cache: c}
}

func TestOwnInvalidationsArePublishedAndAllAreOnRecord(t *testing.T) {
	inv, published := newInvalidator(t), 0
	inv.Publish = func(*cache.Invalidation) { published++ }
	batch := inv.Begin(cache.Source{Who: "boot"})
	for _, op := range []Op{
		{Kind: Ban, Text: "req.url == /a"},
		{Kind: BanSoft, Words: []string{"req.url", "==/b"}},
		{Kind: PurgeSoft, Target: "example.com/c"},
		{Kind: TagPurge, Words: []string{"a", "b"}},
		{Kind: BanNow, Words: []string{"req.url", "=="}},
		{Kind: TagPurgeSoft, Words: []string{", "}},
	} {
		_, _ = batch.Do(t.Context(), op) // The record has the errors.
	}
	inv.Receive(cache.BanEverything(cache.Source{Who: "edge2"}))
	var got []string
	for _, e := range slices.Backward(inv.History()) {
		got = append(got, fmt.Sprintf("%s|%s|%s|%.6s", e.Kind, e.Who, e.Text, e.Rejected))
	}
	want := []string{
		"ban|boot|req.url == /a|", "ban.soft|boot|req.url == /b|", "purge.soft|boot|example.com/c|", "tag.purge|boot|a b|",
		"ban.now|boot|req.url ==|Too fe", "tag.purge -s|boot|, |No tag", "ban|edge2|obj.status != 0|",
	}
	if !slices.Equal(got, want) || published != 4 || inv.Rejected() != 2 {
		t.Errorf("%d published, %d rejected, on record: %q", published, inv.Rejected(), got)
	}
}

func TestCommitReportsTheOutbox(t *testing.T) {
	inv := newInvalidator(t)
	inv.SyncOutbox = func() error { return io.ErrShortWrite }
	if err := inv.Begin(cache.Source{}).Commit(); !errors.Is(err, io.ErrShortWrite) {
		t.Errorf("got %v", err)
	}
}
