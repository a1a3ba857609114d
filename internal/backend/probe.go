package backend

import (
	"cmp"
	"math/bits"
	"strings"
	"time"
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
	ExpectClose      bool   // the origin must close the connection, and not merely end its response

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

// letters shows the outcome as a Backend_health record does: "4---X-RH".
func (o outcome) letters() []byte {
	letters := []byte(strings.Repeat("-", len(probeEvents)))
	for m, reached := range o.reached {
		if reached {
			letters[m] = probeEvents[m].letter
		}
	}
	return letters
}

// history is the results of the latest probes.
type history struct {
	bitmaps  [numProbeEvents]uint64 // the newest result is the lowest bit
	average  float64                // seconds, over good probes
	samples  int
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

// verdict is what a probe has found of one address.
type verdict struct {
	history
	sick bool
	// inherited says that sick was taken over from elsewhere. It overrides the
	// history until a probe contradicts it, or the history agrees with it.
	inherited bool
}

// initialVerdict is that of an address of which nothing is known.
func (p *Probe) initialVerdict() verdict {
	v := verdict{sick: p.Initial < p.Threshold}
	v.bitmaps[happy] = 1<<p.Initial - 1
	return v
}

// isKnown reports whether the verdict rests on more than .initial.
func (v *verdict) isKnown() bool { return v.observed || v.inherited }

func (v *verdict) failedLast() bool { return v.observed && v.bitmaps[happy]&1 == 0 }

func (v *verdict) record(o outcome, p *Probe) {
	v.add(o)
	if contradicts := o.reached[happy] == v.sick; contradicts {
		v.inherited = false
	}
	v.judge(p)
}

// judge brings sick in line with the history, unless it is inherited.
func (v *verdict) judge(p *Probe) {
	sick := v.good(p.Window) < p.Threshold
	if v.inherited && sick != v.sick {
		return
	}
	v.sick = sick
	v.inherited = v.inherited && !v.observed
}
