// Package accesslog writes one line per request, in NCSA or JSON form.
//
// A request only formats its line and adds it to a backlog in memory; one
// goroutine, which Close stops, moves the backlog to the file. So a slow or full
// disk never holds up a request. When the backlog reaches its limit, further
// lines are dropped, whole, and counted.
//
// Only that goroutine touches the file, and nothing waits for it without a limit.
package accesslog

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"cached/internal/base/fspath"
	"cached/internal/base/panics"
	"cached/internal/base/wake"
)

// Stdout is the path that stands for standard output.
const Stdout = "-"

const (
	// maxBacklog bounds the lines waiting for the disk. As many again may be in
	// a write that has not returned.
	maxBacklog = 8 << 20
	// The backlog is written every flushInterval, or once it has flushSize bytes.
	flushInterval = 100 * time.Millisecond
	flushSize     = 256 << 10
	// stallTimeout is how long Reopen and Close wait for a file that takes no more.
	stallTimeout = 5 * time.Second
)

// A Log is an open access log. It is safe for concurrent use. A nil *Log is a
// log that is switched off: its methods do nothing.
type Log struct {
	// Proxies is for those who make entries. It is set before the log is shared.
	Proxies Proxies

	path    string
	open    OpenFunc
	format  Format
	dropped atomic.Uint64

	flushNow chan struct{}     // the backlog has reached flushSize
	reopens  chan chan<- error // holds one request, so that it is still served after a stall
	stop     chan struct{}
	result   chan error // from the writing goroutine, when it ends

	mu      sync.Mutex
	backlog []byte
	closed  bool

	// The writing goroutine owns these.
	file    *os.File
	spare   []byte // the next backlog
	torn    bool   // a failed write left the file in the middle of a line
	failure error  // of the latest write
}

// An OpenFunc opens a file for appending, and creates it if need be. It must not
// wait for the reader of a named pipe.
type OpenFunc func(name string) (*os.File, error)

// Open opens a log. A panic in its goroutine costs the lines that were being written.
func Open(path string, format Format, open OpenFunc, onPanic panics.Reporter) (*Log, error) {
	file := os.Stdout
	if path != Stdout {
		var err error
		// Reopen must find the same path after a change of directory.
		if path, err = fspath.Abs(path); err != nil {
			return nil, fmt.Errorf("access log: %w", err)
		}
		if file, err = open.log(path); err != nil {
			return nil, err
		}
	}
	l := &Log{
		path:     path,
		open:     open,
		format:   format,
		file:     file,
		flushNow: make(chan struct{}, 1),
		reopens:  make(chan chan<- error, 1),
		stop:     make(chan struct{}),
		result:   make(chan error, 1),
	}
	go func() {
		for {
			err := onPanic.Run("the access log", l.run)
			if err == nil || wake.Closed(l.stop) {
				return
			}
		}
	}()
	return l, nil
}

func (open OpenFunc) log(path string) (*os.File, error) {
	file, err := open(path)
	if err != nil {
		return nil, fmt.Errorf("access log: %w", err)
	}
	return file, nil
}

// Write logs a request. It does not wait for the file.
func (l *Log) Write(e *Entry) {
	if l == nil {
		return
	}
	var scratch [1024]byte
	line := l.format.appendLine(scratch[:0], e)

	l.mu.Lock()
	fits := !l.closed && len(l.backlog)+len(line) <= maxBacklog
	if fits {
		l.backlog = append(l.backlog, line...)
	}
	flushNow := len(l.backlog) >= flushSize
	l.mu.Unlock()

	if !fits {
		l.dropped.Add(1)
	}
	if flushNow {
		wake.Nudge(l.flushNow)
	}
}

// Dropped returns how many lines were lost to a full backlog or a failed write.
func (l *Log) Dropped() uint64 {
	if l == nil {
		return 0
	}
	return l.dropped.Load()
}

// Reopen finishes the current file and opens the path anew, for log rotation.
// If that fails, logging goes on in the current file.
func (l *Log) Reopen() error {
	if l == nil || l.path == Stdout {
		return nil
	}
	done := make(chan error, 1)
	timeout := time.After(stallTimeout)
	for requests := l.reopens; ; {
		select {
		case requests <- done:
			requests = nil
		case err := <-done:
			return err
		case <-l.stop:
			return fmt.Errorf("access log: %w", fs.ErrClosed)
		case <-timeout:
			return fmt.Errorf("access log: %s took no data for %v; reopening it will be tried once it does", l.path, stallTimeout)
		}
	}
}

func (l *Log) reopen() error {
	// The new file appears only after the old one has had its last line, so a
	// rotation script that waits for it may compress the old one at once.
	l.flush()
	next, err := l.open.log(l.path)
	if err != nil {
		return err
	}
	previous := l.file
	l.file = next
	if info, err := next.Stat(); err == nil && info.Mode().IsRegular() && info.Size() == 0 {
		l.torn = false // The broken line stayed in the other file.
	}
	return previous.Close()
}

// Close writes the backlog and closes the file. It reports an error if the last
// lines could not be written. Later calls do nothing.
func (l *Log) Close() error {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	again := l.closed
	l.closed = true
	l.mu.Unlock()
	if again {
		return nil
	}
	close(l.stop)
	select {
	case err := <-l.result:
		return err
	case <-time.After(stallTimeout):
		return fmt.Errorf("access log: %s took no data for %v; its last lines are lost", l.path, stallTimeout)
	}
}

func (l *Log) run() {
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-l.flushNow:
		case done := <-l.reopens:
			done <- l.reopen()
		case <-l.stop:
			l.result <- l.finish()
			return
		}
		l.flush()
	}
}

func (l *Log) finish() error {
	l.flush()
	err := l.failure
	if l.path != Stdout {
		err = errors.Join(err, l.file.Close())
	}
	if err != nil {
		return fmt.Errorf("access log: %w", err)
	}
	return nil
}

func (l *Log) flush() {
	l.mu.Lock()
	lines := l.backlog
	l.backlog = l.spare[:0]
	l.mu.Unlock()

	l.spare = lines
	if cap(lines) > 4*flushSize {
		l.spare = nil // grown during a stall
	}
	if len(lines) == 0 {
		return
	}
	if l.torn {
		_, err := l.file.WriteString("\n")
		l.torn = err != nil
	}
	var n int
	n, l.failure = l.file.Write(lines)
	if n > 0 {
		l.torn = lines[n-1] != '\n'
	}
	l.dropped.Add(uint64(bytes.Count(lines[n:], []byte{'\n'})))
}
