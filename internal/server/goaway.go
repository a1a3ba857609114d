package server

import (
	"io"
	"sync"
	"time"
)

// goAwayNotice is how long streams that were on their way at a first GOAWAY have to arrive.
const goAwayNotice = 500 * time.Millisecond

const (
	headersFrame, goAwayFrame, continuationFrame = 0x1, 0x7, 0x9
	endHeadersFlag                               = 0x4
	// firstGoAway names the highest stream that there can be, and no error.
	firstGoAway = "\x00\x00\x08\x07\x00\x00\x00\x00\x00" + "\x7f\xff\xff\xff" + "\x00\x00\x00\x00"
)

// A frameWriter passes on what net/http writes, and can put a frame of its own between two of those.
//
// The GOAWAY of net/http turns away the streams that are on their way, and not every client asks again.
// RFC 9113, section 6.8, has a first one that only keeps the client from starting more.
type frameWriter struct {
	mu sync.Mutex
	to io.Writer
	// The frame under way has so much of its header written, and lacks so much of its payload.
	header       [9]byte
	headerLength int
	lacking      int
	continued    bool // a field block goes on in the next frame
	// warning is due while a first GOAWAY waits for its place, and sent keeps one from following the last.
	due, sent bool
}

func (w *frameWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	n, err := w.to.Write(p)
	w.follow(p[:n])
	if err == nil {
		w.warnIfDue()
	}
	return n, err
}

func (w *frameWriter) follow(written []byte) {
	for len(written) > 0 {
		skipped := min(w.lacking, len(written))
		w.lacking -= skipped
		n := copy(w.header[w.headerLength:], written[skipped:])
		written, w.headerLength = written[skipped+n:], w.headerLength+n
		if w.headerLength < len(w.header) {
			continue
		}
		h := w.header
		kind, flags := h[3], h[4]
		w.headerLength, w.lacking = 0, int(h[0])<<16|int(h[1])<<8|int(h[2])
		w.continued = (kind == headersFrame || kind == continuationFrame) && flags&endHeadersFlag == 0
		w.sent = w.sent || kind == goAwayFrame
	}
}

// warn tells the client to start no more streams. The connection must have begun.
func (w *frameWriter) warn() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.due = true
	w.warnIfDue()
}

func (w *frameWriter) warnIfDue() {
	if w.due && !w.sent && w.headerLength == 0 && w.lacking == 0 && !w.continued {
		w.sent = true
		_, _ = io.WriteString(w.to, firstGoAway) // The next write fails too.
	}
}
