package backend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/bits"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"cached/internal/base/arena"
	"cached/internal/base/escape"
	"cached/internal/base/wake"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
	"cached/internal/wire/http1"
)

// MaxProbeWindow is how many results of a probe are remembered.
const MaxProbeWindow = 64

// averageSpan is roughly how many response times make the average.
const averageSpan = 4

// Probe is a health check as VCL declares it. Zero fields take their defaults,
// except Initial, which takes its default when negative.
type Probe struct {
	URL              string // "/" by default
	Request          string // the whole request as it is sent; overrides URL
	ExpectedResponse int    // 200

	Timeout  time.Duration // 2s, for the whole exchange
	Interval time.Duration // 5s, from the end of one probe to the next

	// The backend is healthy when Threshold (3) of the last Window (8) probes
	// were good. Initial (Threshold - 1) are taken as good at the start.
	Window, Threshold, Initial int
}

func (p Probe) withDefaults(host string) *Probe {
	p.Request = cmp.Or(p.Request, "GET "+cmp.Or(p.URL, "/")+" HTTP/1.1\r\nHost: "+host+"\r\nConnection: close\r\n\r\n")
	p.ExpectedResponse = cmp.Or(p.ExpectedResponse, 200)
	p.Timeout = cmp.Or(max(p.Timeout, 0), 2*time.Second)
	p.Interval = cmp.Or(max(p.Interval, 0), 5*time.Second)
	p.Window = min(cmp.Or(max(p.Window, 0), 8), MaxProbeWindow)
	p.Threshold = min(cmp.Or(max(p.Threshold, 0), 3), MaxProbeWindow)
	if p.Initial < 0 {
		p.Initial = p.Threshold - 1
	}
	p.Initial = min(p.Initial, p.Threshold)
	return &p
}

// probeEvent is something that did or did not happen during one probe.
type probeEvent int

const (
	connectedIPv4 probeEvent = iota
	connectedIPv6
	connectedUnix
	sendFailed
	sent
	receiveFailed
	received
	happy
	numProbeEvents
)

var probeEvents = [numProbeEvents]struct {
	letter byte
	label  string
}{
	connectedIPv4: {'4', "Good IPv4"},
	connectedIPv6: {'6', "Good IPv6"},
	connectedUnix: {'U', "Good UNIX"},
	sendFailed:    {'x', "Error Xmit"},
	sent:          {'X', "Good Xmit"},
	receiveFailed: {'r', "Error Recv"},
	received:      {'R', "Good Recv"},
	happy:         {'H', "Happy"},
}

// outcome is the result of one probe.
type outcome struct {
	reached      [numProbeEvents]bool
	elapsed      time.Duration // zero without a response
	message      string        // the status line, or what went wrong
	noDescriptor bool          // there was no descriptor for a socket
}

// history is the results of the latest probes.
type history struct {
	bitmaps  [numProbeEvents]uint64 // the newest result is the lowest bit
	average  float64                // seconds, over good probes
	samples  int
	changed  time.Time
	observed bool // some result is real, and not one of the initial ones
}

func (h *history) add(o outcome) {
	h.observed = true
	for m, reached := range o.reached {
		h.bitmaps[m] <<= 1
		if reached {
			h.bitmaps[m] |= 1
		}
	}
	if o.reached[happy] {
		h.samples = min(h.samples+1, averageSpan)
		h.average += (o.elapsed.Seconds() - h.average) / float64(h.samples)
	}
}

func (h *history) good(window int) int {
	return bits.OnesCount64(h.bitmaps[happy] << (MaxProbeWindow - window))
}

// prober runs a backend's probe.
type prober struct {
	*Probe
	backend *Backend
	sick    atomic.Bool

	cancel  context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex
	history history
	// inherited says that sick was taken over from another backend. It overrides the
	// history until a probe contradicts it, or the history agrees with it.
	inherited bool
	polls     uint          // results since the last reset
	polled    chan struct{} // closed after the first poll since start
}

func newProber(b *Backend) *prober {
	p := &prober{Probe: b.config.Probe, backend: b}
	p.reset(b.knownHealth())
	return p
}

func (p *prober) start() {
	p.reset(p.backend.knownHealth())
	polled := make(chan struct{})
	p.mu.Lock()
	p.polled = polled
	p.mu.Unlock()
	ctx, cancel := context.WithCancel(context.Background())
	p.cancel = cancel
	p.running.Go(func() {
		p.probe(ctx)
		close(polled)
		for wake.Sleep(ctx, p.Interval) {
			p.probe(ctx)
		}
	})
}

func (p *prober) stop() {
	p.cancel()
	p.running.Wait()
	p.reset(nil)
}

// probe polls once. Running out of descriptors says nothing about the origin, so it is only logged.
func (p *prober) probe(ctx context.Context) {
	defer p.backend.env.OnPanic.Contain("the probe of " + p.backend.config.Name)
	switch o := p.poll(ctx); {
	case ctx.Err() != nil:
	case o.noDescriptor:
		p.backend.env.Log.Printf(0, txlog.Error, "backend %s: not probed: %s", p.backend.config.Name, o.message)
	default:
		p.record(o)
	}
}

func (p *prober) record(o outcome) {
	p.update(o, func(h *history) {
		h.add(o)
		p.polls++
		if contradicts := o.reached[happy] == p.sick.Load(); contradicts {
			p.inherited = false
		}
	})
}

// reset forgets every result but the initial ones, and starts from the known health, if that is not nil.
func (p *prober) reset(known *sharedHealth) {
	var assumed outcome
	assumed.reached[happy] = p.Initial > 0
	p.update(assumed, func(h *history) {
		*h = history{changed: h.changed}
		h.bitmaps[happy] = 1<<p.Initial - 1
		p.inherited, p.polls = known != nil, 0
		if known == nil {
			return
		}
		p.sick.Store(known.sick)
		h.changed = known.history.changed
		if known.sameProbe {
			*h = known.history
		}
	})
}

// update calls change under the lock and then updates the health and logs it with o.
func (p *prober) update(o outcome, change func(*history)) {
	p.mu.Lock()
	wasObserved := p.history.observed
	change(&p.history)
	good := p.history.good(p.Window)
	sick := good < p.Threshold
	if p.inherited && sick != p.sick.Load() {
		sick = !sick
	} else if p.history.observed {
		p.inherited = false
	}
	verb := "Still"
	wasSick := p.sick.Swap(sick)
	if wasSick != sick {
		verb, p.history.changed = "Went", time.Now()
	}
	h := p.history
	p.mu.Unlock()

	letters := []byte(strings.Repeat("-", len(probeEvents)))
	for m, reached := range o.reached {
		if reached {
			letters[m] = probeEvents[m].letter
		}
	}
	b := p.backend
	b.counters.Load().Set(stats.VBEHappy, h.bitmaps[happy])
	if h.observed && o.message != "" && (wasSick != sick || sick && !wasObserved) {
		level := slog.LevelInfo
		if sick {
			level = slog.LevelWarn
		}
		b.env.Logger.Log(context.Background(), level, "a backend is "+HealthWord(!sick), "backend", b.env.VCL+"."+b.config.Name,
			"good_probes", fmt.Sprintf("%d of %d", good, p.Window), "last_probe", o.message)
	}
	b.env.Log.Printf(0, txlog.BackendHealth, `%s %s %s %s %d %d %d %.6f %.6f "%s"`,
		b.config.Name, verb, HealthWord(!sick), letters, good, p.Threshold, p.Window, o.elapsed.Seconds(), h.average, o.message)
}

func (p *prober) snapshot() history {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.history
}

// maxStatusLine is how many bytes of a probe's response decide its outcome.
const maxStatusLine = 127

var statusLine = regexp.MustCompile(`^HTTP/[0-9.]+[ \t]+([0-9]+)`)

// poll probes once, on a connection of its own that no limit applies to.
func (p *prober) poll(running context.Context) (o outcome) {
	start := time.Now()
	timeout := Timeout{".timeout", p.Timeout}
	ctx, cancel := withTimeout(running, timeout)
	defer cancel()

	conn, err := p.backend.pool.open(ctx, timeout, p.proxyHeaderFor)
	if err != nil {
		p.backend.countFailure(err)
		o.message = "Open error " + describe(err)
		o.noDescriptor = errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
		return o
	}
	defer conn.discard()
	defer conn.interruptAfter(ctx)()
	switch {
	case p.backend.config.Path != "":
		o.reached[connectedUnix] = true
	case conn.remote.Addr().Is4():
		o.reached[connectedIPv4] = true
	default:
		o.reached[connectedIPv6] = true
	}

	if _, err := io.WriteString(conn, p.Request); err != nil {
		o.reached[sendFailed], o.message = true, "Write error "+describe(causeOrErr(ctx, err))
		return o
	}
	o.reached[sent] = true

	method, _, _ := strings.Cut(p.Request, " ")
	response, err := readResponseStart(conn, method)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		o.reached[receiveFailed], o.message = true, "Poll error "+describe(causeOrErr(ctx, err))
	case err != nil:
		o.reached[receiveFailed], o.message = true, "Read error "+describe(err)
	case response == "":
		o.message = "Empty response"
	default:
		o.reached[received], o.elapsed = true, time.Since(start)
		o.message = escape.Line(firstLine(response))
		status := statusLine.FindStringSubmatch(response)
		o.reached[happy] = status != nil && status[1] == strconv.Itoa(p.ExpectedResponse)
	}
	return o
}

// proxyHeaderFor returns the PROXY header for a probe, which has no client. Version
// 1 names the probe's own address, since many servers refuse its UNKNOWN.
func (p *prober) proxyHeaderFor(conn *Conn) []byte {
	var own netip.AddrPort
	config := p.backend.Config()
	if config.ProxyHeader == 1 && config.Path == "" {
		own = conn.local
	}
	return proxyHeader(config.ProxyHeader, own, own)
}

// readResponseStart reads a response to its end, and returns the first bytes.
// If the response is malformed, it ends when the origin closes the connection.
func readResponseStart(r io.Reader, method string) (string, error) {
	in := &startRecorder{source: r}
	ended := skipResponse(in, method)
	if ended {
		return string(in.start), nil
	}
	_, err := io.Copy(io.Discard, in)
	if errors.Is(err, errNoClosureAlert) {
		err = nil // only the status line matters
	}
	return string(in.start), err
}

// skipResponse reports whether it found the end of a well-formed response.
func skipResponse(source io.Reader, method string) bool {
	const maxHead, maxFields = 64 << 10, 1000
	var (
		r    http1.Reader
		head http1.Head
		body http1.Body
	)
	r.Reset(source)
	if _, err := r.ReadResponse(&head, new(arena.Arena), http1.Limits{HeadBytes: maxHead, LineBytes: maxHead, Fields: maxFields}); err != nil {
		return false
	}
	framing, err := http1.ResponseFraming(method, &head)
	if err != nil {
		return false
	}
	body.Reset(&r, framing)
	_, err = io.Copy(io.Discard, &body)
	return err == nil
}

// startRecorder keeps the first bytes that are read through it, and repeats the first error.
type startRecorder struct {
	source io.Reader
	start  []byte
	err    error
}

func (t *startRecorder) Read(p []byte) (n int, err error) {
	if t.err == nil {
		n, t.err = t.source.Read(p)
		t.start = append(t.start, p[:min(n, maxStatusLine-len(t.start))]...)
	}
	return n, t.err
}

func firstLine(text string) string {
	if end := strings.IndexAny(text, "\r\n"); end >= 0 {
		return text[:end]
	}
	return text
}
