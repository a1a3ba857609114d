package proxy

import (
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"cached/internal/filter"
	"cached/internal/filter/esi"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
)

// maxIncludes bounds the includes of one response over all levels, those that
// are too deep to run among them. Without it a few pages that each include the
// next many times would never end.
const maxIncludes = 10_000

var errIncludeFailed = errors.New("an ESI include failed")

// page is a response that is being put together from ESI includes.
type page struct {
	top    *Request
	output *esi.Output
	sink   BodySink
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
func (r *Request) sendPage(out io.Writer, sink BodySink, gzip bool) error {
	p := &page{top: r, sink: sink, out: out, gzip: gzip}
	p.output = esi.NewOutput(p, gzip)
	p.output.Reserve = r.reserveDecoder
	if err := p.expand(r); err != nil {
		return err
	}
	return p.output.Close()
}

// expand runs the ESI program of r's object.
func (p *page) expand(r *Request) error {
	return p.output.Run(filter.TrailerOf(r.Object).Program, r.body(p.sink), r.storedGzipped(),
		func(include esi.Include) error { return p.include(r, include) })
}

// include runs a request for a fragment, whose body goes into the page.
func (p *page) include(parent *Request, include esi.Include) error {
	params := parent.Params
	p.includes++
	if p.includes > maxIncludes {
		parent.Log.Printf(txlog.VCLError, "ESI include limit reached (%d in one response)", maxIncludes)
		return errIncludeFailed
	}
	if parent.ESILevel >= params.MaxESIDepth {
		parent.Log.Printf(txlog.VCLError, "%s(param max_esi_depth = %d)", params.Profile.Reword("ESI depth limit reach "), params.MaxESIDepth)
		parent.NoteLimit("max_esi_depth", "refused an ESI include that is nested too deeply")
		return includeFailure(include)
	}
	r := p.newInclude(parent, include)
	defer r.Release()
	r.Run()
	if p.includes > maxIncludes {
		return errIncludeFailed
	}
	if r.undelivered && p.output.Err() == nil {
		parent.Log.Printf(txlog.Error, "ESI include of %s failed", include.URL)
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

// logAsSubrequest starts the log of a request that gives a part of its parent's response. The reason
// is "esi" for a slice too, since varnishncsa takes any other for a client's request.
func (r *Request) logAsSubrequest(parent *Request, depth int) {
	r.XID = r.NextXID()
	r.Log.Start(r.Env.Log, txlog.ClientID(r.XID))
	why := "esi"
	if r.Params.Profile.LogsESIDepth {
		why = r.Arena.Concat("esi ", r.Arena.Int(int64(depth)))
	}
	r.Relation(txlog.Begin, "req", parent.XID, why)
	parent.Relation(txlog.Link, "req", r.XID, why)
	r.Stamp("Start", r.Started)
}

func (p *page) newInclude(parent *Request, include esi.Include) *Request {
	transport := &esiInclude{page: p}
	r := parent.proxy.NewRequest(parent.Session, transport, time.Now())
	transport.request, r.Transport = r, "ESI_INCLUDE"
	r.CutOff, r.Abandoned = parent.CutOff, parent.Abandoned
	r.page, r.Top, r.ESILevel = p, parent.Top, parent.ESILevel+1
	r.Timeouts, r.connection, r.Time = parent.Timeouts, parent.connection, parent.Time
	r.Stats.Inc(stats.ESIReq)

	// An include starts in the VCL that its page started in.
	if entry := p.top.entryVCL; entry != nil {
		r.VCL = entry.Retain()
	} else {
		r.VCL = parent.VCL.Retain()
	}

	r.logAsSubrequest(parent, r.ESILevel)

	r.Restore(&parent.Original)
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
	page    *page
	request *Request
}

func (e *esiInclude) SendStatus(int) { e.request.undelivered = true }

func (e *esiInclude) SendHead(bool) BodySink { return e }

func (*esiInclude) Hijack() (net.Conn, error) { return nil, errors.New("ESI included object") }

// splice adds the body of r to the page, in the page's encoding.
func (p *page) splice(r *Request, plan *delivery) error {
	before := p.written
	defer func() { r.Sent.Body += p.written - before }()
	// Without markup a program only says how to stitch the body in, which is always right.
	if plan.esi || r.Object != nil && !r.CanESI {
		return p.expand(r)
	}
	return p.output.Fragment(r.body(p.sink), r.storedGzipped())
}

func (e *esiInclude) Write(p []byte) (int, error) { return e.page.Write(p) }

func (e *esiInclude) Flush() error { return e.page.sink.Flush() }

// WhileWaiting sends the page so far during the fetch of a fragment, its own or
// another request's. To send it first would let one slow client hold up all who
// wait for that fetch. Nothing may be added to the page until wait has returned.
func (e *esiInclude) WhileWaiting() (wait func()) {
	var flushing sync.WaitGroup
	flushing.Go(func() {
		defer e.page.top.Env.OnPanic.Contain("sending a page")
		_ = e.Flush() // a failure shows at the next write
	})
	return flushing.Wait
}

func (*esiInclude) Finish(bool) error { return nil }
