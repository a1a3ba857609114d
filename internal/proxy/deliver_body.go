package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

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
	// If ranged, only length bytes from offset on are sent.
	ranged bool
	offset int64
	length int64 // of what is sent; -1 if unknown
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
	if wantsRange && !r.bodyUnseen() {
		r.planRange(&plan)
	}
	return plan, nil
}

// storedLength is the length of the body before any filter, or -1.
func (r *Request) storedLength() int64 {
	if r.Object == nil {
		return int64(len(r.Body))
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
		out = filter.Range(sink, plan.offset, plan.length)
	}
	var err error
	switch {
	case plan.esi:
		err = r.sendPage(out, sink, r.storedGzipped() && !plan.gunzip)
	case plan.gunzip:
		err = r.sendGunzipped(out, sink)
	case r.Object == nil:
		_, err = out.Write(r.Body)
	default:
		err = copyChunks(out, sink, &r.content)
	}
	if errors.Is(err, filter.ErrRangeSent) {
		return nil
	}
	return err
}

// copyChunks sends a body without copying it.
func copyChunks(out io.Writer, sink BodySink, content *cache.Reader) error {
	for {
		if !content.Ready() {
			if err := sink.Flush(); err != nil {
				return err
			}
		}
		chunk, err := content.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if _, err := out.Write(chunk); err != nil {
			return err
		}
	}
}

func (r *Request) sendGunzipped(out io.Writer, sink BodySink) error {
	plain := filter.Gunzip(r.contentReader(sink), r.Log, "U D -")
	defer plain.Close()
	buf := filter.NewBuffer()
	defer buf.Release()
	_, err := io.CopyBuffer(out, plain, buf[:])
	return err
}

// contentReader reads the body, and flushes the sink before it waits for more.
func (r *Request) contentReader(sink BodySink) io.Reader {
	if r.Object == nil {
		return bytes.NewReader(r.Body)
	}
	return flushingReader{&r.content, sink}
}

type flushingReader struct {
	content *cache.Reader
	sink    BodySink
}

func (f flushingReader) Read(p []byte) (int, error) {
	if !f.content.Ready() {
		if err := f.sink.Flush(); err != nil {
			return 0, err
		}
	}
	return f.content.Read(p)
}
