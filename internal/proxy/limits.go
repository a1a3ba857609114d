package proxy

import (
	"sync"
	"time"

	"golang.org/x/time/rate"

	"cached/internal/http1"
)

// limitInterval is the least time between two log lines about one parameter,
// since clients can provoke them.
const limitInterval = 10 * time.Second

// limitLog paces the daemon's log for each parameter.
type limitLog struct {
	mu      sync.Mutex
	pacings map[string]*rate.Sometimes
}

func (l *limitLog) pacing(parameter string) *rate.Sometimes {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pacings == nil {
		l.pacings = make(map[string]*rate.Sometimes)
	}
	if l.pacings[parameter] == nil {
		l.pacings[parameter] = &rate.Sometimes{Interval: limitInterval}
	}
	return l.pacings[parameter]
}

// noteLimit tells the daemon's log which parameter made the transaction fail.
// The transaction log cannot, because its readers match Varnish's texts.
func (t *task) noteLimit(parameter, what string) {
	t.proxy.limits.pacing(parameter).Do(func() {
		t.proxy.config.Logger.Warn(what, "parameter", parameter, "xid", t.log.ID().XID())
	})
}

// headLimits names the parameters that bound the head of a message.
type headLimits struct{ message, size, line string }

var (
	requestLimits  = headLimits{"a request", "http_req_size", "http_req_hdr_len"}
	responseLimits = headLimits{"a backend's response", "http_resp_size", "http_resp_hdr_len"}
)

func (t *task) noteOversized(kind http1.ErrorKind, limits headLimits) {
	switch kind {
	case http1.HeadTooLarge, http1.URLTooLong:
		t.noteLimit(limits.size, "refused "+limits.message+" whose head is too large")
	case http1.LineTooLong:
		t.noteLimit(limits.line, "refused "+limits.message+" with a header line that is too long")
	case http1.TooManyFields:
		t.noteLimit("http_max_hdr", "refused "+limits.message+" with too many header lines")
	}
}
