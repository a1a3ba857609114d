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
	"cached/internal/header"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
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
func (r *request) Filters(*txn.Context) string {
	names := r.arena.Begin()
	if r.Object != nil && r.CanESI && !r.DisableESI {
		names = append(names, " esi"...)
	}
	if r.mustGunzip() {
		names = append(names, " gunzip"...)
	}
	if r.ctx.Params.HTTPRangeSupport && r.Resp.Status%1000 == http.StatusOK && r.Header.Has("Range") {
		names = append(names, " range"...)
	}
	return r.arena.End(names)
}

// expandsESI reports whether the response will be put together from fragments.
func (r *request) expandsESI() bool {
	if filters := &r.Request.Filters; filters.IsSet {
		return r.CanESI && slices.Contains(strings.Fields(filters.Names), "esi")
	}
	return r.CanESI && !r.DisableESI
}

func (r *request) storedGzipped() bool {
	return r.Object != nil && objectFlags(r.Object.Flags())&flagGzip != 0
}

func (r *request) mustGunzip() bool {
	return r.ctx.Params.HTTPGzipSupport && r.storedGzipped() && !r.CanGzip()
}

// planDelivery applies each of resp.filters to the head of the response.
func (r *request) planDelivery() (delivery, error) {
	plan := delivery{length: r.storedLength()}
	names := r.Request.Filters.Names
	if !r.Request.Filters.IsSet {
		names = r.Filters(&r.ctx)
	}
	r.log.Text(txlog.Filters, names)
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
		r.stats.Inc(stats.NGunzip)
		r.Resp.UnsetHeader("Content-Encoding")
		plan.length = trailerOf(r.Object).plainLength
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
func (r *request) storedLength() int64 {
	if r.Object == nil {
		return int64(len(r.ctx.Body))
	}
	if length, complete := r.Object.Len(); complete {
		return length
	}
	if contentLength(&r.Resp) < 0 {
		return -1
	}
	// The fetch made sure that this figure is the body's, which resp's need not be.
	announced, _ := r.Object.Header("Content-Length", 0)
	return parseLength(announced)
}

var errRangeSent = errors.New("the range was sent")

func (r *request) sendBody(plan *delivery, sink bodySink) error {
	if include, ok := sink.(*esiInclude); ok {
		return include.splice(r, plan)
	}
	var out io.Writer = sink
	if plan.ranged {
		out = &rangeWriter{out: sink, skip: plan.offset, left: plan.length}
	}
	var err error
	switch {
	case plan.esi:
		err = r.sendPage(out, sink, r.storedGzipped() && !plan.gunzip)
	case plan.gunzip:
		err = r.sendGunzipped(out, sink)
	case r.Object == nil:
		_, err = out.Write(r.ctx.Body)
	default:
		err = copyChunks(out, sink, &r.content)
	}
	if errors.Is(err, errRangeSent) {
		return nil
	}
	return err
}

// copyChunks sends a body without copying it.
func copyChunks(out io.Writer, sink bodySink, content *cache.Reader) error {
	for {
		if !content.Ready() {
			if err := sink.flush(); err != nil {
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

func (r *request) sendGunzipped(out io.Writer, sink bodySink) error {
	plain := &gunzipper{task: &r.task, label: "U D -", source: countingReader{source: r.contentReader(sink)}}
	defer plain.close()
	buf := r.proxy.codecs.buffer()
	defer r.proxy.codecs.buffers.Put(buf)
	_, err := io.CopyBuffer(out, plain, buf[:])
	return err
}

// contentReader reads the body, and flushes the sink before it waits for more.
func (r *request) contentReader(sink bodySink) io.Reader {
	if r.Object == nil {
		return bytes.NewReader(r.ctx.Body)
	}
	return flushingReader{&r.content, sink}
}

type flushingReader struct {
	content *cache.Reader
	sink    bodySink
}

func (f flushingReader) Read(p []byte) (int, error) {
	if !f.content.Ready() {
		if err := f.sink.flush(); err != nil {
			return 0, err
		}
	}
	return f.content.Read(p)
}
