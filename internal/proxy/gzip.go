package proxy

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"iter"
	"sync"

	"github.com/klauspost/compress/gzip"

	"cached/internal/stats"
	"cached/internal/txlog"
)

// A gzip body is a runaway once it has unpacked to more than runawaySize and to
// more than runawayRatio times its own size. Real content stays far below one
// or the other.
const (
	runawaySize  = 256 << 20
	runawayRatio = 200
)

//nolint:staticcheck // log readers match these texts
var (
	errGzipJunk    = errors.New("Junk after gzip data")
	errGzipRunaway = errors.New("Runaway gzip data: over 256 MiB and 200 times its packed size")
)

type copyBuffer [64 << 10]byte

// codecs pools the large state that moving and recoding bodies needs.
type codecs struct {
	buffers   sync.Pool
	inflaters sync.Pool
	deflaters [gzip.BestCompression + 1]sync.Pool
}

func (c *codecs) buffer() *copyBuffer {
	if buf, ok := c.buffers.Get().(*copyBuffer); ok {
		return buf
	}
	return new(copyBuffer)
}

type inflater struct {
	packed bufio.Reader
	plain  gzip.Reader
}

// gunzipper unpacks exactly one gzip stream.
type gunzipper struct {
	task     *task
	label    string // starts its Gzip log record
	source   countingReader
	inflater *inflater
	produced int64
}

func (g *gunzipper) Read(p []byte) (int, error) {
	if g.inflater == nil {
		if err := g.open(); err != nil {
			return 0, g.explain(err)
		}
	}
	n, err := g.inflater.plain.Read(p)
	g.produced += int64(n)
	switch {
	case g.produced > runawaySize && g.produced/runawayRatio > g.source.count:
		return 0, errGzipRunaway
	case err == nil:
		return n, nil
	case !errors.Is(err, io.EOF):
		return 0, g.explain(err)
	}
	if _, err = g.inflater.packed.ReadByte(); err == nil {
		g.task.log.Text(txlog.Gzip, "G(un)zip error: 1 (junk after VGZ_END)")
		return 0, errGzipJunk
	}
	return n, err
}

func (g *gunzipper) open() error {
	var ok bool
	if g.inflater, ok = g.task.proxy.codecs.inflaters.Get().(*inflater); !ok {
		g.inflater = new(inflater)
	}
	g.inflater.packed.Reset(&g.source)
	err := g.inflater.plain.Reset(&g.inflater.packed)
	g.inflater.plain.Multistream(false)
	return err
}

// explain tells a failure of the source from bad data.
func (g *gunzipper) explain(err error) error {
	if g.source.err != nil {
		return g.source.err
	}
	return fmt.Errorf("Invalid Gzip data: %s", err.Error()) //nolint:staticcheck // log readers match this text
}

func (g *gunzipper) close() {
	g.task.logGzip(g.label, g.source.count, g.produced)
	if g.inflater != nil {
		g.inflater.packed.Reset(nil)
		g.task.proxy.codecs.inflaters.Put(g.inflater)
	}
}

// logGzip leaves the record's three bit offsets at zero: nothing here uses them.
func (t *task) logGzip(label string, in, out int64) {
	t.log.Record(txlog.Gzip).Word(label).Int(in).Int(out).Word("0 0 0").End()
}

type countingReader struct {
	source io.Reader
	count  int64
	err    error // other than io.EOF
}

func (c *countingReader) Read(p []byte) (int, error) {
	n, err := c.source.Read(p)
	c.count += int64(n)
	if err != nil && !errors.Is(err, io.EOF) {
		c.err = err
	}
	return n, err
}

func (f *fetch) newGzipper() fetchFilter {
	f.stats.Inc(stats.NGzip)
	level := f.ctx.Params.GzipLevel
	pool := &f.proxy.codecs.deflaters[level]
	filter := f.newPump()
	deflater, ok := pool.Get().(*gzip.Writer)
	if ok {
		deflater.Reset(&filter.output)
	} else {
		deflater, _ = gzip.NewWriterLevel(&filter.output, level) // the parameter table checks the level
	}
	filter.input = deflater
	filter.finish = func() error {
		f.trailer.plainLength = filter.consumed
		return deflater.Close()
	}
	filter.release = func() {
		f.logGzip("G F -", filter.consumed, filter.produced)
		deflater.Reset(nil)
		pool.Put(deflater)
	}
	return filter
}

// gzipChecker passes a gzip body on as it is, and fails where it is not valid.
//
// The inflater wants to pull its input, but must not hold up bytes that have
// arrived. So it runs as a coroutine, which yields when it has used them up.
type gzipChecker struct {
	source io.Reader
	resume func() (struct{}, bool)
	stop   func()

	unchecked []byte
	atEnd     bool
	err       error
}

func (f *fetch) newGzipChecker() fetchFilter {
	f.stats.Inc(stats.NTestGunzip)
	c := &gzipChecker{source: f.source}
	c.resume, c.stop = iter.Pull(func(yield func(struct{}) bool) {
		plain := &gunzipper{task: &f.task, label: "u F -", source: countingReader{source: checkerInput{c, yield}}}
		defer plain.close()
		f.trailer.plainLength, c.err = io.Copy(io.Discard, plain)
	})
	return c
}

func (c *gzipChecker) Read(p []byte) (int, error) {
	n, err := c.source.Read(p)
	if c.atEnd = errors.Is(err, io.EOF); err != nil && !c.atEnd {
		return 0, err
	}
	c.unchecked = p[:n]
	if c.resume(); c.err != nil {
		return 0, c.err
	}
	return n, err
}

func (c *gzipChecker) close() { c.stop() }

type checkerInput struct {
	*gzipChecker
	yield func(struct{}) bool
}

func (in checkerInput) Read(p []byte) (int, error) {
	for len(in.unchecked) == 0 {
		if in.atEnd || !in.yield(struct{}{}) {
			return 0, io.EOF
		}
	}
	n := copy(p, in.unchecked)
	in.unchecked = in.unchecked[n:]
	return n, nil
}
