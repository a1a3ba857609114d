package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"cached/internal/esi"
	"cached/internal/header"
	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/txn"
)

// fetchFilter is a stage that the body passes through on its way into the cache.
type fetchFilter interface {
	io.Reader
	close()
}

// maxFilters bounds the memory that one fetch can hold in codecs.
const maxFilters = 16

// Filters implements txn.Host.
func (f *fetch) Filters(*txn.Context) string {
	if f.upstream.conn == nil || f.upstream.bodiless() {
		return ""
	}
	encoding, encoded := f.Beresp.Header.Get("Content-Encoding")
	gzipped := header.EqualFold(encoding, "gzip")
	gunzip := f.DoGunzip && gzipped && f.ctx.Params.HTTPGzipSupport
	gzip := f.DoGzip && !encoded && f.ctx.Params.HTTPGzipSupport
	switch {
	case f.DoESI && gunzip:
		return " gunzip esi"
	case f.DoESI && gzipped:
		return " gunzip esi_gzip"
	case f.DoESI && gzip:
		return " esi_gzip"
	case f.DoESI:
		return " esi"
	case gunzip:
		return " gunzip"
	case gzip:
		return " gzip"
	case gzipped:
		return " testgunzip"
	}
	return ""
}

// openFilters stacks beresp.filters on the source, and lets each adjust the head.
//
//nolint:staticcheck // log readers match these texts
func (f *fetch) openFilters() error {
	names := f.Fetch.Filters.Names
	if !f.Fetch.Filters.IsSet {
		names = f.Filters(&f.ctx)
	}
	f.log.Text(txlog.Filters, names)
	partial := f.Beresp.Status == http.StatusPartialContent // VCL can say 1206 to insist
	if f.forInclude && !f.Uncacheable && !partial && f.pushStitchable(names) {
		return nil
	}
	parsed := false
	for name := range strings.FieldsSeq(names) {
		if len(f.filters) >= maxFilters {
			return fmt.Errorf("More than %d filters", maxFilters)
		}
		if parsed && (name == "gzip" || name == "gunzip") {
			// An ESI program describes the bytes as its own filter left them.
			return fmt.Errorf("Filter '%s' cannot follow ESI: put it first, or use esi_gzip", name)
		}
		encoding, encoded := f.Beresp.Header.Get("Content-Encoding")
		gzipped := header.EqualFold(encoding, "gzip")
		switch name {
		case "gunzip":
			if gzipped && !partial {
				f.pushGunzip()
				f.recode(false)
			}
		case "testgunzip":
			if gzipped && !partial {
				f.push(f.newGzipChecker())
				f.flags |= flagGzip
				f.varyOnEncoding()
			}
		case "gzip":
			if !encoded && !partial {
				f.push(f.newGzipper())
				f.recode(true)
			}
		case "esi", "esi_gzip":
			if partial {
				f.log.Text(txlog.VCLError, "Attempted ESI on partial (206) response")
				return errors.New("Fetch pipeline failed to open")
			}
			f.pushESI(esi.Options{Gzip: name == "esi_gzip"})
			parsed, f.DoStream = true, false // nothing can be sent before the program is known
		default:
			return fmt.Errorf("Filter '...%s' not found", name)
		}
	}
	return nil
}

func (f *fetch) push(filter fetchFilter) {
	f.source, f.filters = filter, append(f.filters, filter)
}

func (f *fetch) pushGunzip() {
	f.stats.Inc(stats.NGunzip)
	f.push(&gunzipper{task: &f.task, label: "U F -", source: countingReader{source: f.source}})
}

func (f *fetch) closeFilters() {
	filters := f.filters
	f.filters = nil // first, so that the cleanup after a panic closes none twice
	for _, filter := range filters {
		filter.close()
	}
}

// recode makes the head describe a body that is now gzip, or now plain.
func (f *fetch) recode(gzip bool) {
	f.Beresp.UnsetHeader("Content-Encoding")
	f.Beresp.UnsetHeader("Content-Length")
	f.weakenETag(&f.Beresp)
	f.flags = flagRecoded
	if gzip {
		f.flags |= flagGzip
		f.Beresp.AddHeader("Content-Encoding", "gzip")
		f.varyOnEncoding()
	}
}

func (f *fetch) varyOnEncoding() {
	if f.Beresp.Header.HasToken("Vary", "Accept-Encoding") {
		return
	}
	f.Beresp.Collect(&f.arena, "Vary", ", ")
	vary := "Accept-Encoding"
	if earlier, ok := f.Beresp.Header.Get("Vary"); ok {
		vary = f.arena.Concat(earlier, ", ", vary)
	}
	f.Beresp.SetHeader("Vary", vary)
}

// pushStitchable stores a gzip fragment so that pages can include it as it is,
// where the filters would only have checked or packed it. Packing it once here
// saves unpacking it at every delivery.
func (f *fetch) pushStitchable(names string) bool {
	switch {
	case f.Fetch.Filters.IsSet:
		return false
	case names == " testgunzip":
		f.pushGunzip()
	case names != " gzip":
		return false
	}
	f.pushESI(esi.Options{Gzip: true, AlwaysProgram: true})
	return true
}

func (f *fetch) pushESI(options esi.Options) {
	feature := &f.ctx.Params.Feature
	options.DisableXMLCheck, options.IgnoreOtherElements = feature.ESIDisableXMLCheck, feature.ESIIgnoreOtherElements
	options.IgnoreHTTPS, options.RemoveBOM = feature.ESIIgnoreHTTPS, feature.ESIRemoveBOM
	options.GzipLevel, options.BaseURL, options.Report = f.ctx.Params.GzipLevel, f.Bereq.URL, f.reportESI
	options.Hosts = []string{f.original.Header.Value("Host"), f.Bereq.Header.Value("Host")}
	if options.Gzip {
		f.stats.Inc(stats.NGzip)
		f.recode(true)
	}
	filter := f.newPump()
	parser := esi.NewParser(&filter.output, options)
	filter.input = parser
	filter.finish = func() (err error) {
		if options.Gzip {
			f.trailer.plainLength = filter.consumed
		}
		f.trailer.program, err = parser.Close()
		return err
	}
	f.push(filter)
}

func (f *fetch) reportESI(problem esi.Problem) {
	switch {
	case problem.Notice:
	case problem.Warning:
		f.stats.Inc(stats.ESIWarnings)
	default:
		f.stats.Inc(stats.ESIErrors)
	}
	f.log.Text(txlog.ESIXMLError, problem.Text)
}

// pump makes a filter of something that is written to: it feeds the source to
// input, and yields what arrives in output.
type pump struct {
	source io.Reader
	input  io.Writer
	// finish is called at the end of the source, and release in any case.
	finish  func() error
	release func()
	output  bytes.Buffer

	consumed, produced int64
	done               bool
}

func (f *fetch) newPump() *pump {
	return &pump{source: f.source}
}

func (p *pump) Read(buf []byte) (int, error) {
	for p.output.Len() == 0 && !p.done {
		n, err := p.source.Read(buf)
		if p.done = errors.Is(err, io.EOF); err != nil && !p.done {
			return 0, err
		}
		p.consumed += int64(n)
		if _, err := p.input.Write(buf[:n]); err != nil {
			return 0, err
		}
		if p.done {
			if err := p.finish(); err != nil {
				return 0, err
			}
		}
	}
	n, _ := p.output.Read(buf)
	p.produced += int64(n)
	if p.done && p.output.Len() == 0 {
		return n, io.EOF
	}
	return n, nil
}

func (p *pump) close() {
	if p.release != nil {
		p.release()
	}
}
