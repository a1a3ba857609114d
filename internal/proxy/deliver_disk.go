package proxy

import (
	"errors"
	"io"
	"math"
	"net/http"

	"cached/cache"
	"cached/internal/fetch"
	"cached/internal/filter"
	"cached/internal/wire/http1"
)

// A FileSender is a [Transport] or a [BodySink] that may be able to send a body straight from a file.
type FileSender interface {
	cache.FileSink
	SendsFiles() bool
}

// PlanRead implements cache.ReadPlanner. VCL may yet change the response, which only costs another read.
func (r *Request) PlanRead(object *cache.Object, length int64) cache.ReadPlan {
	if r.Original.Method == http.MethodHead {
		return cache.ReadPlan{Nothing: true}
	}
	unpacked := filter.FlagsOf(object)&filter.Gzipped != 0 && !r.CanGzip()
	if r.page != nil || unpacked || filter.TrailerOf(object).Program.HasMarkup() {
		return cache.ReadPlan{}
	}
	if tag, ok := r.Header.Get("If-None-Match"); ok {
		if current, _ := object.Header("ETag", 0); current == tag {
			return cache.ReadPlan{Nothing: true}
		}
	}
	sender, ok := r.transport.(FileSender)
	plan := cache.ReadPlan{ToFile: ok && sender.SendsFiles()}
	if fetch.IsSlice(object) {
		wanted := r.wantedOfSlice(object)
		plan.Partial, plan.Offset = wanted.End-wanted.First < length, wanted.First
	} else if value, ok := r.Header.Get("Range"); ok && r.Params.HTTPRangeSupport {
		if first, last, err := http1.ParseRange(value, length); err == nil {
			plan.Partial, plan.Offset = last-first+1 < length, first
		}
	}
	return plan
}

// sendFromDisk reads only the blocks that it sends, and leaves the copying to the kernel where it can.
// When the client has no room for more, an ordinary write of one piece does the waiting.
func (b flushingBody) sendFromDisk(plan *delivery) (err error) {
	skip, left := int64(0), int64(math.MaxInt64)
	if plan.ranged {
		skip, left = plan.offset, plan.span
	}
	sender, ok := b.sink.(FileSender)
	direct := ok && sender.SendsFiles()
	for left > 0 && err == nil {
		var n int64
		switch err = b.flushIfEmpty(); {
		case err != nil:
		case skip > 0:
			n, err = b.content.Skip(skip)
		case direct:
			n, err = b.content.SendTo(sender, left)
		}
		if n == 0 && err == nil {
			n, err = b.sendPiece(skip, left)
		}
		skipped := min(skip, n)
		skip, left = skip-skipped, left-(n-skipped)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// sendPiece sends up to limit bytes of the next piece, after the first skip, and returns the piece's length.
func (b flushingBody) sendPiece(skip, limit int64) (int64, error) {
	piece, err := b.content.Next()
	if part := piece[min(skip, int64(len(piece))):]; len(part) > 0 {
		_, err = b.sink.Write(part[:min(limit, int64(len(part)))])
	}
	return int64(len(piece)), err
}
