package filter

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"iter"
	"sync"

	"github.com/klauspost/compress/gzip"

	"cached/internal/observe/txlog"
)

// A gzip body is a runaway once it has decompressed to more than runawaySize and to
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

var (
	inflaters sync.Pool
	deflaters [gzip.BestCompression - gzip.StatelessCompression + 1]sync.Pool // by level, from the lowest
)

type inflater struct {
	packed bufio.Reader
	plain  gzip.Reader
}

// Gunzip decompresses exactly one gzip stream. The label starts its Gzip log record.
func Gunzip(source io.Reader, log *txlog.Buffer, label string) Reader {
	return &gunzipper{log: log, label: label, source: countingReader{source: source}}
}

type gunzipper struct {
	log      *txlog.Buffer
	label    string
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
		g.log.Text(txlog.Gzip, "G(un)zip error: 1 (junk after VGZ_END)")
		return 0, errGzipJunk
	}
	return n, err
}

func (g *gunzipper) open() error {
	var ok bool
	g.inflater, ok = inflaters.Get().(*inflater)
	if !ok {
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

func (g *gunzipper) Close() {
	logGzip(g.log, g.label, g.source.count, g.produced)
	if g.inflater != nil {
		g.inflater.packed.Reset(nil)
		inflaters.Put(g.inflater)
	}
}

// logGzip leaves the record's three bit offsets at zero: nothing here uses them.
func logGzip(log *txlog.Buffer, label string, in, out int64) {
	log.Record(txlog.Gzip).Word(label).Int(in).Int(out).Word("0 0 0").End()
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

// Gzip compresses a body, and leaves its plain length in the trailer. At the level
// [gzip.StatelessCompression] it compresses less well, and holds no memory between reads.
func Gzip(source io.Reader, level int, log *txlog.Buffer, trailer *Trailer) Reader {
	pool := &deflaters[level-gzip.StatelessCompression]
	filter := &pump{source: source, stateless: level == gzip.StatelessCompression}
	deflater, ok := pool.Get().(*gzip.Writer)
	if ok {
		deflater.Reset(&filter.output)
	} else {
		deflater, _ = gzip.NewWriterLevel(&filter.output, level) // the parameter table checks the level
	}
	filter.input = deflater
	filter.finish = func() error {
		trailer.PlainLength = filter.consumed
		return deflater.Close()
	}
	filter.release = func() {
		logGzip(log, "G F -", filter.consumed, filter.produced)
		deflater.Reset(nil)
		pool.Put(deflater)
	}
	return filter
}

// gzipChecker runs its inflater as a coroutine, which yields when it has used up
// its input. The inflater wants to pull, but must not hold up bytes that have arrived.
type gzipChecker struct {
	source io.Reader
	resume func() (struct{}, bool)
	stop   func()

	unchecked []byte
	atEnd     bool
	err       error
}

// CheckGzip passes a gzip body on as it is, fails where it is not valid, and leaves
// its plain length in the trailer.
func CheckGzip(source io.Reader, log *txlog.Buffer, trailer *Trailer) Reader {
	c := &gzipChecker{source: source}
	c.resume, c.stop = iter.Pull(func(yield func(struct{}) bool) {
		plain := Gunzip(checkerInput{c, yield}, log, "u F -")
		defer plain.Close()
		trailer.PlainLength, c.err = io.Copy(io.Discard, plain)
	})
	return c
}

func (c *gzipChecker) Read(p []byte) (int, error) {
	n, err := c.source.Read(p)
	c.atEnd = errors.Is(err, io.EOF)
	if err != nil && !c.atEnd {
		return 0, err
	}
	c.unchecked = p[:n]
	c.resume()
	if c.err != nil {
		return 0, c.err
	}
	return n, err
}

func (c *gzipChecker) Close() { c.stop() }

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
