package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/filter"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// delivery says what happens to a body on its way to the client.
type delivery struct {
	esi, gunzip bool
	// If ranged, at most span bytes from offset on are sent.
	ranged       bool
	offset, span int64
	length       int64 // of what is sent; -1 if unknown
}

// Filters implements txn.Host.
func (r *Request) Filters(*txn.Context) string {
	names := r.Arena.Begin()
	if r.Object != nil && r.CanESI && !r.DisableESI {
		names = append(names, " esi"...)
	}
	if r.mustGunzip() {
		names = append(names, " gunzip"...)
	}
	if r.Params.HTTPRangeSupport && r.Resp.Status%1000 == http.StatusOK && r.Header.Has("Range") {
		names = append(names, " range"...)
	}
	return r.Arena.End(names)
}

// expandsESI reports whether the response will be put together from fragments.
func (r *Request) expandsESI() bool {
	if filters := &r.Request.Filters; filters.IsSet {
		return r.CanESI && slices.Contains(strings.Fields(filters.Names), "esi")
	}
	return r.CanESI && !r.DisableESI
}

func (r *Request) storedGzipped() bool {
	return r.Object != nil && filter.FlagsOf(r.Object)&filter.Gzipped != 0
}

func (r *Request) mustGunzip() bool {
	return r.Params.HTTPGzipSupport && r.storedGzipped() && !r.CanGzip()
}

// planDelivery applies each of resp.filters to the head of the response.
func (r *Request) planDelivery() (delivery, error) {
	plan := delivery{length: r.storedLength()}
	names := r.Request.Filters.Names
	if !r.Request.Filters.IsSet {
		names = r.Filters(&r.Context)
	}
	r.Log.Text(txlog.Filters, names)
	wantsRange := false
	for name := range strings.FieldsSeq(names) {
		switch name {
		case "esi":
			plan.esi = r.Object != nil && r.CanESI
		case "gunzip":
			plan.gunzip = r.storedGzipped() || r.Object != nil && header.EqualFold(r.Resp.Header.Value("Content-Encoding"), "gzip")
		case "range":
			wantsRange = true
		default:
			return plan, fmt.Errorf("Filter '...%s' not found", name) //nolint:staticcheck // log readers match this text
		}
	}
	if plan.gunzip {
		r.Stats.Inc(stats.NGunzip)
		r.Resp.UnsetHeader("Content-Encoding")
		plan.length = filter.TrailerOf(r.Object).PlainLength
	}
	if plan.esi {
		plan.length = -1
	}
	if wantsRange && !r.bodyNotFetched() {
		r.planRange(&plan)
	}
	return plan, nil
}

// storedLength is the length of the body before any filter, or -1.
func (r *Request) storedLength() int64 {
	if r.Object == nil {
		return int64(len(r.Body))
	}
	if r.holdsSlice() {
		return r.ownPart().Length
	}
	if length, complete := r.Object.Len(); complete {
		return length
	}
	if r.Resp.ContentLength() < 0 {
		return -1
	}
	// The fetch made sure that this figure is the body's, which resp's need not be.
	announced, _ := r.Object.Header("Content-Length", 0)
	return http1.ParseLength(announced)
}

func (r *Request) sendBody(plan *delivery, sink BodySink) error {
	if r.page != nil {
		return r.page.splice(r, plan)
	}
	var out io.Writer = sink
	if plan.ranged {
		out = filter.Range(sink, plan.offset, plan.span)
	}
	var err error
	switch body := r.body(sink); {
	case plan.esi:
		err = r.sendPage(decodedWriter{r, out}, sink, r.storedGzipped() && !plan.gunzip)
	case plan.gunzip:
		err = r.sendGunzipped(decodedWriter{r, out}, body)
	case r.content.OnDisk():
		err = body.sendFromDisk(plan)
	default:
		err = body.writeTo(out)
	}
	if errors.Is(err, filter.ErrRangeSent) {
		return nil
	}
	return err
}

// flushingBody reads a response's body, and flushes the sink before it waits for more.
type flushingBody struct {
	content *cache.Reader
	sink    BodySink
}

func (r *Request) body(sink BodySink) flushingBody {
	if r.Object == nil {
		r.content = cache.ReaderOf(r.Body)
	}
	return flushingBody{&r.content, sink}
}

func (b flushingBody) flushIfEmpty() error {
	if b.content.Ready() {
		return nil
	}
	return b.sink.Flush()
}

func (b flushingBody) Next() ([]byte, error) {
	if err := b.flushIfEmpty(); err != nil {
		return nil, err
	}
	return b.content.Next()
}

func (b flushingBody) Read(p []byte) (int, error) {
	if err := b.flushIfEmpty(); err != nil {
		return 0, err
	}
	return b.content.Read(p)
}

// writeTo sends the body without copying it.
func (b flushingBody) writeTo(out io.Writer) error {
	for {
		piece, err := b.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			_, err = out.Write(piece)
		}
		if err != nil {
			return err
		}
	}
}

func (r *Request) sendGunzipped(out io.Writer, body flushingBody) error {
	release, err := r.reserveDecoder(filter.DecompressorSize)
	if err != nil {
		return err
	}
	defer release()
	plain := filter.Gunzip(body, r.Log, "U D -")
	defer plain.Close()
	_, err = filter.Copy(r.Env.Memory, out, plain)
	return err
}

// reserveDecoder waits for the memory of a decompressor. A page that has one already
// does not wait for those of its fragments, or pages could wait for each other.
func (r *Request) reserveDecoder(size int64) (release func(), err error) {
	held := r.decoders.Size()
	if held > 0 {
		r.decoders.Set(held + size)
	} else {
		ctx, cancel := context.WithTimeout(r.Env.Alive, cmp.Or(r.Params.IdleSendTimeout, time.Hour))
		defer cancel()
		if err := r.decoders.Wait(ctx, size); err != nil {
			r.NoteLimit("-s", "cut off a response for want of memory to unpack it")
			return nil, err
		}
	}
	return func() { r.decoders.Set(held) }, nil
}

// decodedWriter writes to a client, who must not keep a decompressor from others by stalling.
type decodedWriter struct {
	request *Request
	out     io.Writer
}

func (w decodedWriter) Write(p []byte) (int, error) {
	if r := w.request; r.CutOff != nil && r.decoders.Size() > 0 {
		cutOff := r.CutOff
		r.decoders.Stall(func() { cutOff(0) })
		defer r.decoders.Resume()
	}
	return w.out.Write(p)
}
