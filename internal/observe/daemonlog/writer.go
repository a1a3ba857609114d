package daemonlog

import (
	"bytes"
	"io"
	"log/slog"
	"sync"
	"time"
)

const (
	// patience is how long a line may take before its writer goes on without it.
	patience = 100 * time.Millisecond
	// maxQueue bounds the lines that wait for a stalled reader. Further ones are dropped.
	maxQueue = 256 << 10
)

// A Writer passes lines on to a pipe or a file. While that takes them, a line is there
// when Write returns. While it does not, Write does not wait.
type Writer struct {
	out    io.Writer
	format Format

	mu      sync.Mutex
	queue   []byte
	written chan struct{} // closed once queue has been written
	dropped int
	since   time.Time // when the write under way began; zero if there is none
}

// NewWriter returns a Writer to out. It has a goroutine only while it has lines.
func NewWriter(out io.Writer, format Format) *Writer {
	return &Writer{out: out, format: format, written: make(chan struct{})}
}

// Write takes one whole line, and never fails.
func (w *Writer) Write(line []byte) (int, error) {
	w.mu.Lock()
	if len(w.queue) < maxQueue {
		w.queue = append(w.queue, line...)
	} else {
		w.dropped++
	}
	if w.since.IsZero() {
		w.since = time.Now()
		go w.drain()
	}
	written, left := w.written, patience-time.Since(w.since)
	w.mu.Unlock()
	select {
	case <-written:
	case <-time.After(left):
	}
	return len(line), nil
}

func (w *Writer) drain() {
	for {
		w.mu.Lock()
		lines, written, dropped := w.queue, w.written, w.dropped
		if len(lines) == 0 {
			w.since = time.Time{}
			w.mu.Unlock()
			return
		}
		w.queue, w.written, w.dropped, w.since = nil, make(chan struct{}), 0, time.Now()
		w.mu.Unlock()
		if dropped > 0 {
			all := bytes.NewBuffer(lines)
			slog.New(w.format.handler(all, slog.LevelWarn)).Warn("dropped lines, because this log was not being read", "lines", dropped)
			lines = all.Bytes()
		}
		_, _ = w.out.Write(lines) // There is nowhere else to report to.
		close(written)
	}
}
