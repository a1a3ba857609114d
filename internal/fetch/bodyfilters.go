package fetch

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"

	"cached/internal/filter"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/memory"
)

// FilteredBody is a request's body behind req.filters or bereq.filters. It must be closed.
type FilteredBody struct {
	io.Reader
	// Recoded says that the body's length is no longer the one that was announced.
	Recoded bool

	stages   []filter.Reader
	decoders memory.Reservation
}

// FilterBody stacks the named filters on a body, and makes head describe what comes out.
//
//nolint:staticcheck // log readers match these texts
func FilterBody(t *txn.Task, names string, head *txn.Message, source io.Reader) (*FilteredBody, error) {
	list := strings.Fields(names)
	if len(list) > maxFilters {
		return nil, fmt.Errorf("More than %d filters", maxFilters)
	}
	for _, name := range list {
		if !slices.Contains([]string{"gzip", "gunzip", "testgunzip"}, name) {
			return nil, fmt.Errorf("Filter '...%s' not found", name)
		}
	}
	b := &FilteredBody{Reader: source, decoders: t.Env.Memory.Reservation(memory.Decoders)}
	if n := strings.Count(names, "gunzip"); n > 0 {
		ctx, cancel := context.WithTimeout(t.Env.Alive, cmp.Or(t.Params.TimeoutIdle, time.Second))
		defer cancel()
		if err := b.decoders.Wait(ctx, int64(n)*filter.DecompressorSize); err != nil {
			return nil, err
		}
	}
	for _, name := range list {
		encoding, encoded := head.Header.Get("Content-Encoding")
		switch gzipped := header.EqualFold(encoding, "gzip"); {
		case name == "testgunzip" && gzipped:
			b.push(filter.CheckGzip(b.Reader, t.Log, new(filter.Trailer)), false)
		case name == "gunzip" && gzipped:
			b.push(filter.Gunzip(b.Reader, t.Log, "U F -"), true)
			head.UnsetHeader("Content-Encoding")
		case name == "gzip" && !encoded:
			// A client sets the pace, so the compressor is one that holds no memory between reads.
			b.push(filter.Gzip(b.Reader, gzip.StatelessCompression, t.Log, new(filter.Trailer)), true)
			head.AddHeader("Content-Encoding", "gzip")
		}
	}
	if b.Recoded {
		head.UnsetHeader("Content-Length")
	}
	return b, nil
}

func (b *FilteredBody) push(stage filter.Reader, recodes bool) {
	b.Reader, b.stages, b.Recoded = stage, append(b.stages, stage), b.Recoded || recodes
}

// Close frees the filters. b may be nil.
func (b *FilteredBody) Close() {
	if b == nil {
		return
	}
	stages := b.stages
	b.stages = nil
	for _, stage := range stages {
		stage.Close()
	}
	b.decoders.Release()
}
