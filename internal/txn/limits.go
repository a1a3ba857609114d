package txn

import (
	"sync"
	"time"

	"golang.org/x/time/rate"

	"cached/internal/wire/http1"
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

// NoteLimit tells the daemon's log which parameter made the transaction fail.
// The transaction log cannot, because its readers match Varnish's texts.
func (t *Task) NoteLimit(parameter, what string) {
	t.Env.limits.pacing(parameter).Do(func() {
		t.Env.Logger.Warn(what, "parameter", parameter, "xid", t.Log.ID().XID())
	})
}

// HeadLimits names the parameters that bound the head of a message.
type HeadLimits struct{ message, size, line string }

// The limits of each kind of message.
var (
	RequestLimits  = HeadLimits{"a request", "http_req_size", "http_req_hdr_len"}
	ResponseLimits = HeadLimits{"a backend's response", "http_resp_size", "http_resp_hdr_len"}
)

// NoteOversized is NoteLimit for a head that was refused, if that was for its size.
func (t *Task) NoteOversized(kind http1.ErrorKind, limits HeadLimits) {
	switch kind {
	case http1.HeadTooLarge, http1.URLTooLong:
		t.NoteLimit(limits.size, "refused "+limits.message+" whose head is too large")
	case http1.LineTooLong:
		t.NoteLimit(limits.line, "refused "+limits.message+" with a header line that is too long")
	case http1.TooManyFields:
		t.NoteLimit("http_max_hdr", "refused "+limits.message+" with too many header lines")
	}
}
