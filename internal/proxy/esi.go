package proxy

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"cached/internal/esi"
	"cached/internal/stats"
	"cached/internal/txlog"
)

// maxIncludes bounds the includes of one response over all levels, those that
// are too deep to run among them. Without it a few pages that each include the
// next many times would never end.
const maxIncludes = 10_000

var errIncludeFailed = errors.New("an ESI include failed")

// page is a response that is being put together from ESI includes.
type page struct {
	top    *request
	output *esi.Output
	sink   bodySink
	// written counts the bytes that have gone to the sink.
	written  int64
	out      io.Writer
	gzip     bool
	includes int
}

func (p *page) Write(b []byte) (int, error) {
	n, err := p.out.Write(b)
	p.written += int64(n)
	return n, err
}

// sendPage sends an object that has ESI markup.
func (r *request) sendPage(out io.Writer, sink bodySink, gzip bool) error {
	p := &page{top: r, sink: sink, out: out, gzip: gzip}
	p.output = esi.NewOutput(p, gzip)
	if err := p.expand(r); err != nil {
		return err
	}
	return p.output.Close()
}

// expand runs the ESI program of r's object.
func (p *page) expand(r *request) error {
	return p.output.Run(trailerOf(r.Object).program, r.contentReader(p.sink), r.storedGzipped(),
		func(include esi.Include) error { return p.include(r, include) })
}

// include runs a request for a fragment, whose body goes into the page.
func (p *page) include(parent *request, include esi.Include) error {
	params := parent.ctx.Params
	if p.includes++; p.includes > maxIncludes {
		parent.log.Printf(txlog.VCLError, "ESI include limit reached (%d in one response)", maxIncludes)
		return errIncludeFailed
	}
	if parent.ESILevel >= params.MaxESIDepth {
		parent.log.Printf(txlog.VCLError, "ESI depth limit reach (param max_esi_depth = %d)", params.MaxESIDepth)
		parent.noteLimit("max_esi_depth", "refused an ESI include that is nested too deeply")
		return includeFailure(include)
	}
	r := p.newInclude(parent, include)
	defer r.release()
	r.run()
	if p.includes > maxIncludes {
		return errIncludeFailed
	}
	if r.undelivered && p.output.Err() == nil {
		parent.log.Printf(txlog.Error, "ESI include of %s failed", include.URL)
		return includeFailure(include)
	}
	return p.output.Err()
}

// includeFailure cuts the page off, so that nobody takes it for whole, unless its
// markup says that it can do without the fragment.
func includeFailure(include esi.Include) error {
	if include.ContinueOnError {
		return nil
	}
	return errIncludeFailed
}

func (p *page) newInclude(parent *request, include esi.Include) *request {
	r := parent.proxy.newRequest(parent.session, time.Now())
	r.parent, r.Top, r.ESILevel = parent, parent.Top, parent.ESILevel+1
	r.transport, r.Transport = &esiInclude{page: p}, "ESI_INCLUDE"
	r.Timeouts, r.connection, r.Time = parent.Timeouts, parent.connection, parent.Time
	r.stats.Inc(stats.ESIReq)

	// An include starts in the VCL that its page started in.
	if entry := p.top.entryPolicy; entry != nil {
		r.ctx.Policy = entry.Retain()
	} else {
		r.ctx.Policy = parent.ctx.Policy.Retain()
	}

	r.XID = r.nextXID()
	r.log.Start(r.proxy.config.Log, txlog.ClientID(r.XID))
	r.relation(txlog.Begin, "req", parent.XID, "esi")
	parent.relation(txlog.Link, "req", r.XID, "esi")
	r.stamp("Start", r.start)

	r.Restore(&parent.original)
	r.Method, r.Proto = http.MethodGet, "HTTP/1.1"
	r.SetURL(include.URL)
	if include.Host != "" {
		r.Header.Set("Host", include.Host)
	}
	for _, name := range [...]string{
		"If-Modified-Since", "If-None-Match", "Range", "Accept-Encoding", "Content-Length", "Transfer-Encoding",
	} {
		r.Header.Del(name)
	}
	if p.gzip {
		r.Header.Add("Accept-Encoding", "gzip")
	}
	return r
}

// esiInclude is the transport of an included request. Its head is dropped.
type esiInclude struct {
	page *page
}

func (*esiInclude) sendStatus(r *request, _ int) { r.undelivered = true }

func (e *esiInclude) sendHead(*request, bool) bodySink { return e }

// splice adds the body of r to the page, in the page's encoding.
func (e *esiInclude) splice(r *request, plan *delivery) error {
	p := e.page
	before := p.written
	defer func() { r.sent.body += p.written - before }()
	// Without markup a program only says how to stitch the body in, which is always right.
	if plan.esi || r.Object != nil && !r.CanESI {
		return p.expand(r)
	}
	return p.output.Fragment(r.contentReader(p.sink), r.storedGzipped())
}

func (e *esiInclude) Write(p []byte) (int, error) { return e.page.Write(p) }

func (e *esiInclude) flush() error { return e.page.sink.flush() }

// flushMeanwhile sends the page so far during the fetch of a fragment, its own or
// another request's. To send it first would let one slow client hold up all who
// wait for that fetch. Nothing may be added to the page until wait has returned.
func (e *esiInclude) flushMeanwhile() (wait func()) {
	var flushing sync.WaitGroup
	flushing.Go(func() {
		defer e.page.top.proxy.config.OnPanic.Contain("sending a page")
		_ = e.flush() // a failure shows at the next write
	})
	return flushing.Wait
}

func (*esiInclude) finish(bool) error { return nil }
