package cluster

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"cached/internal/base/wake"
)

// The most that is on its way at a time.
const (
	windowCount = 4096
	windowBytes = 1 << 20
)

// send publishes the outbox, without waiting for one entry before the next.
//
// Entries carry no Nats-Msg-Id. The server would remember the id of a message
// that it has lost or purged, and swallow the copy that makes up for it.
func (s *session) send() error {
	for s.ctx.Err() == nil {
		if data := s.nextMessage(); data != nil {
			_, err := s.js.PublishAsync(s.names.subject, data, jetstream.WithRetryAttempts(0))
			if err == nil {
				continue
			}
			s.refuse(err)
		}
		select {
		case <-s.outboxChanged:
		case <-s.ctx.Done():
		case err := <-s.refusals:
			s.backOff(err)
		}
	}
	return nil
}

// nextMessage returns a message to publish, or nil if it is not the time for one.
func (s *session) nextMessage() []byte {
	var shrunk int
	defer func() {
		if shrunk > 0 {
			s.logOversized.Do(func() {
				s.log.Warn("cluster: an invalidation is too large to send, and goes as a ban of everything", "bytes", shrunk, "limit", s.maxSize.Load())
			})
		}
	}()
	s.mu.Lock()
	defer s.mu.Unlock()
	count := windowCount
	if s.sending.err != nil {
		count = 1 // until one gets through
	}
	e := s.outbox.next(count, windowBytes)
	if e == nil || len(s.refusals) > 0 {
		return nil
	}
	if size := len(e.data); int64(size) > s.maxSize.Load() {
		s.outbox.shrink()
		if len(e.data) < size {
			shrunk = size
			s.stats.Oversized++
		}
	}
	if !e.sent.IsZero() {
		s.stats.Resent++
	}
	s.outbox.markSent(time.Now())
	data := slices.Clone(e.data)
	if !e.accepted.IsZero() {
		setIssued(data, s.clock.earliest(e.accepted).UnixNano())
	}
	return data
}

// backOff gives the entries on their way a moment to arrive, and has the rest sent again.
func (s *session) backOff(cause error) {
	s.recordAttempt(&s.sending, cause)
	wake.Sleep(s.ctx, s.config.Heartbeat/8)
	select {
	case <-s.refusals: //nolint:errcheck // It has the same cause.
	default:
	}
	var empty bool
	s.update(func() {
		s.outbox.rewind()
		empty = len(s.outbox.entries) == 0
	})
	if empty {
		s.recordAttempt(&s.sending, nil)
	}
}

// onRefusal hears of an entry that was not acknowledged.
func (s *session) onRefusal(_ jetstream.JetStream, _ *nats.Msg, err error) {
	switch {
	case errors.Is(err, jetstream.ErrAsyncPublishTimeout):
		// It may be stored all the same. If not, confirm will find it overdue.
	case errors.Is(err, jetstream.ErrNoStreamResponse):
		s.refuse(fmt.Errorf("no stream with a leader takes the subject %s", s.names.subject))
	default:
		s.refuse(err)
	}
}

func (s *session) refuse(err error) {
	select {
	case s.refusals <- err:
	default:
	}
}
