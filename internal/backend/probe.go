package backend

import (
	"cmp"
	"context"
	"math/bits"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/base/wake"
	"cached/internal/observe/stats"
	"cached/internal/observe/txlog"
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
		p.inherited = known != nil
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
	b.env.Log.Printf(0, txlog.BackendHealth, `%s %s %s %s %d %d %d %.6f %.6f "%s"`,
		b.config.Name, verb, HealthWord(!sick), letters, good, p.Threshold, p.Window, o.elapsed.Seconds(), h.average, o.message)
}

func (p *prober) snapshot() history {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.history
}
