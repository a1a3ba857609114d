package backend

import (
	"cmp"
	"context"
	"errors"
	"io"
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

	"cached/internal/stats"
	"cached/internal/txlog"
	"cached/internal/wake"
)

// MaxProbeWindow is how many results of a probe are remembered.
const MaxProbeWindow = 64

const (
	maxStatusLine = 127 // bytes of a probe's response that are looked at
	averageSpan   = 4   // roughly how many response times make the average
)

var statusLine = regexp.MustCompile(`^HTTP/[0-9.]+[ \t]+([0-9]+)`)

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

// milestone is something that did or did not happen during one probe.
type milestone int

const (
	connectedIPv4 milestone = iota
	connectedIPv6
	connectedUnix
	sendFailed
	sent
	receiveFailed
	received
	happy
	numMilestones
)

var milestones = [numMilestones]struct {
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
	reached [numMilestones]bool
	elapsed time.Duration // zero without a response
	message string        // the status line, or what went wrong
	untried bool          // there was no descriptor for a socket
}

// history is the results of the latest probes.
type history struct {
	bitmaps [numMilestones]uint64 // the newest result is the lowest bit
	average float64               // seconds, over good probes
	samples int
	changed time.Time
}

func (h *history) add(o outcome) {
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
}

func newProber(b *Backend) *prober {
	p := &prober{Probe: b.config.Probe, backend: b}
	p.reset()
	return p
}

func (p *prober) start() {
	p.reset()
	ctx, cancel := context.WithCancel(context.Background())
	p.cancel = cancel
	p.running.Go(func() { p.run(ctx) })
}

func (p *prober) stop() {
	p.cancel()
	p.running.Wait()
	p.reset()
}

func (p *prober) run(ctx context.Context) {
	for {
		p.probe(ctx)
		if !wake.Sleep(ctx, p.Interval) {
			return
		}
	}
}

// probe polls once. A failure that is ours and not the origin's leaves its health alone.
func (p *prober) probe(ctx context.Context) {
	defer p.backend.env.OnPanic.Contain("the probe of " + p.backend.config.Name)
	switch o := p.poll(ctx); {
	case ctx.Err() != nil:
	case o.untried:
		p.backend.env.Log.Printf(0, txlog.Error, "backend %s: not probed: %s", p.backend.config.Name, o.message)
	default:
		p.update(o, func(h *history) { h.add(o) })
	}
}

// reset forgets every result but the initial ones.
func (p *prober) reset() {
	var assumed outcome
	assumed.reached[happy] = p.Initial > 0
	p.update(assumed, func(h *history) {
		*h = history{changed: h.changed}
		h.bitmaps[happy] = 1<<p.Initial - 1
	})
}

// update changes the history and publishes the verdict, with o as its cause.
func (p *prober) update(o outcome, change func(*history)) {
	p.mu.Lock()
	change(&p.history)
	good := p.history.good(p.Window)
	sick := good < p.Threshold
	verb := "Still"
	if p.sick.Swap(sick) != sick {
		verb, p.history.changed = "Went", time.Now()
	}
	h := p.history
	p.mu.Unlock()

	letters := []byte(strings.Repeat("-", len(milestones)))
	for m, reached := range o.reached {
		if reached {
			letters[m] = milestones[m].letter
		}
	}
	b := p.backend
	b.counters.Load().Set(stats.VBEHappy, h.bitmaps[happy])
	b.env.Log.Printf(0, txlog.BackendHealth, `%s %s %s %s %d %d %d %.6f %.6f "%s"`,
		b.config.Name, verb, HealthWord(!sick), letters, good, p.Threshold, p.Window, o.elapsed.Seconds(), h.average, o.message)
}

func (p *prober) snapshot() history {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.history
}

// poll probes once, on a connection of its own that no limit applies to.
func (p *prober) poll(running context.Context) (o outcome) {
	start := time.Now()
	ctx, cancel := context.WithTimeout(running, p.Timeout)
	defer cancel()

	conn, err := p.backend.pool.open(ctx, p.Timeout, p.announce)
	if err != nil {
		p.backend.countFailure(err)
		o.message = "Open error " + describe(err)
		o.untried = errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
		return o
	}
	defer conn.discard()
	defer context.AfterFunc(ctx, func() {
		_ = conn.SetDeadline(time.Unix(1, 0)) // It fails only when the probe is over anyway.
	})()
	switch {
	case p.backend.config.Path != "":
		o.reached[connectedUnix] = true
	case conn.remote.Addr().Is4():
		o.reached[connectedIPv4] = true
	default:
		o.reached[connectedIPv6] = true
	}

	if _, err := io.WriteString(conn, p.Request); err != nil {
		o.reached[sendFailed], o.message = true, "Write error "+describe(err)
		return o
	}
	o.reached[sent] = true

	response, err := readResponseStart(conn)
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		o.reached[receiveFailed], o.message = true, "Poll error "+describe(err)
	case err != nil:
		o.reached[receiveFailed], o.message = true, "Read error "+describe(err)
	case response == "":
		o.message = "Empty response"
	default:
		o.reached[received], o.elapsed = true, time.Since(start)
		o.message = printableLine(response)
		status := statusLine.FindStringSubmatch(response)
		o.reached[happy] = status != nil && status[1] == strconv.Itoa(p.ExpectedResponse)
	}
	return o
}

// announce returns the PROXY header for a probe, which has no client. Version
// 1 names the probe's own address, since many servers refuse its UNKNOWN.
func (p *prober) announce(conn *Conn) []byte {
	var own netip.AddrPort
	config := p.backend.Config()
	if config.ProxyHeader == 1 && config.Path == "" {
		own = conn.local
	}
	return proxyHeader(config.ProxyHeader, own, own)
}

// readResponseStart reads until the origin closes, and returns the first bytes.
func readResponseStart(r io.Reader) (string, error) {
	start, err := io.ReadAll(io.LimitReader(r, maxStatusLine))
	if err == nil {
		_, err = io.Copy(io.Discard, r)
	}
	if errors.Is(err, errNoClosureAlert) {
		err = nil // only the status line matters
	}
	return string(start), err
}

// printableLine returns the first line of text, safe to show on a terminal.
func printableLine(text string) string {
	if end := strings.IndexAny(text, "\r\n"); end >= 0 {
		text = text[:end]
	}
	return strings.Map(func(r rune) rune {
		if !strconv.IsPrint(r) {
			return '?'
		}
		return r
	}, text)
}
