package fetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"

	"cached/internal/filter"
	"cached/internal/filter/esi"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/header"
)

// maxFilters bounds the memory that one fetch can hold in codecs.
const maxFilters = 16

// Filters implements txn.Host.
func (f *fetch) Filters(*txn.Context) string {
	if f.upstream.conn == nil || f.upstream.bodiless() {
		return ""
	}
	encoding, encoded := f.Beresp.Header.Get("Content-Encoding")
	gzipped := header.EqualFold(encoding, "gzip")
	gunzip := f.DoGunzip && gzipped && f.Params.HTTPGzipSupport
	pack := f.DoGzip && !encoded && f.Params.HTTPGzipSupport
	switch {
	case f.DoESI && gunzip:
		return " gunzip esi"
	case f.DoESI && gzipped:
		return " gunzip esi_gzip"
	case f.DoESI && pack:
		return " esi_gzip"
	case f.DoESI:
		return " esi"
	case gunzip:
		return " gunzip"
	case pack:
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
		names = f.Filters(&f.Context)
	}
	f.Log.Text(txlog.Filters, names)
	partial := f.Beresp.Status == http.StatusPartialContent // VCL can say 1206 to insist
	if err := f.reserveDecoders(names); err != nil {
		return err
	}
	if f.forInclude && !f.Uncacheable && !partial && !f.Fetch.Filters.IsSet && (names == " testgunzip" || names == " gzip") {
		f.pushStitchable(names == " testgunzip")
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
				f.pushCheck()
				f.flags |= filter.Gzipped
				f.varyOnEncoding()
			}
		case "gzip":
			if !encoded && !partial {
				f.Stats.Inc(stats.NGzip)
				f.push(filter.Gzip(f.source, f.gzipLevel(), f.Log, &f.trailer))
				f.recode(true)
			}
		case "esi", "esi_gzip":
			if partial {
				f.Log.Text(txlog.VCLError, "Attempted ESI on partial (206) response")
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

// reserveDecoders waits for the memory of the filters that decompress, all at once, so
// that no fetch holds some of it while it waits for more.
func (f *fetch) reserveDecoders(names string) error {
	size := int64(min(strings.Count(names, "gunzip"), maxFilters)) * filter.DecompressorSize
	switch {
	case size == 0:
		return nil
	case names == " testgunzip" && f.Uncacheable:
		_ = f.decoders.Grow(size) // Without room, the client is left to check the body.
		return nil
	}
	ctx, cancel := context.WithTimeout(f.Env.Alive, cmp.Or(f.upstream.betweenBytes, time.Hour))
	defer cancel()
	return f.decoders.Wait(ctx, size)
}

// gzipLevel reserves a compressor, or else returns the level that needs none.
func (f *fetch) gzipLevel() int {
	if f.compressors.Grow(filter.CompressorSize) != nil {
		return gzip.StatelessCompression
	}
	return f.Params.GzipLevel
}

func (f *fetch) pushCheck() {
	if f.decoders.Size() > 0 {
		f.Stats.Inc(stats.NTestGunzip)
		f.push(filter.CheckGzip(f.source, f.Log, &f.trailer))
	}
}

func (f *fetch) push(next filter.Reader) {
	f.source, f.filters = next, append(f.filters, next)
}

func (f *fetch) pushGunzip() {
	f.Stats.Inc(stats.NGunzip)
	f.push(filter.Gunzip(f.source, f.Log, "U F -"))
}

func (f *fetch) closeFilters() {
	filters := f.filters
	f.filters = nil // first, so that the cleanup after a panic closes none twice
	for _, each := range filters {
		each.Close()
	}
	f.compressors.Release()
	f.decoders.Release()
}

// recode makes the head describe a body that is now gzip, or now plain.
func (f *fetch) recode(packed bool) {
	f.Beresp.UnsetHeader("Content-Encoding")
	f.Beresp.UnsetHeader("Content-Length")
	f.Beresp.WeakenETag(f.Arena)
	f.flags = filter.Recoded
	if packed {
		f.flags |= filter.Gzipped
		f.Beresp.AddHeader("Content-Encoding", "gzip")
		f.varyOnEncoding()
	}
}

func (f *fetch) varyOnEncoding() {
	if f.Beresp.Header.HasToken("Vary", "Accept-Encoding") {
		return
	}
	f.Beresp.Collect(f.Arena, "Vary", ", ")
	vary := "Accept-Encoding"
	if earlier, ok := f.Beresp.Header.Get("Vary"); ok {
		vary = f.Arena.Concat(earlier, ", ", vary)
	}
	f.Beresp.SetHeader("Vary", vary)
}

// pushStitchable stores a gzip fragment so that pages can include it as it is,
// where the filters would only have checked or compressed it. Compressing it once here
// saves decompressing it at every delivery.
func (f *fetch) pushStitchable(gzipped bool) {
	if gzipped {
		f.pushGunzip()
	}
	f.pushESI(esi.Options{Gzip: true, AlwaysProgram: true})
}

func (f *fetch) pushESI(options esi.Options) {
	feature := &f.Params.Feature
	options.DisableXMLCheck, options.IgnoreOtherElements = feature.ESIDisableXMLCheck, feature.ESIIgnoreOtherElements
	options.IgnoreHTTPS, options.RemoveBOM = feature.ESIIgnoreHTTPS, feature.ESIRemoveBOM
	options.BaseURL, options.Report = f.Bereq.URL, f.reportESI
	options.Hosts = []string{f.original.Header.Value("Host"), f.Bereq.Header.Value("Host")}
	if options.Gzip {
		options.GzipLevel = f.gzipLevel()
		f.Stats.Inc(stats.NGzip)
		f.recode(true)
	}
	f.push(filter.ParseESI(f.source, options, &f.trailer))
}

func (f *fetch) reportESI(problem esi.Problem) {
	switch {
	case problem.Notice:
	case problem.Warning:
		f.Stats.Inc(stats.ESIWarnings)
	default:
		f.Stats.Inc(stats.ESIErrors)
	}
	f.Log.Text(txlog.ESIXMLError, f.Params.Profile.Reword(problem.Text))
}
