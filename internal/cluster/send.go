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

// send publishes the outbox, without waiting for one letter before the next.
//
// Letters carry no Nats-Msg-Id. The server would remember the id of a message
// that it has lost or purged, and swallow the copy that makes up for it.
func (s *session) send() error {
	for s.ctx.Err() == nil {
		if data := s.nextLetter(); data != nil {
			_, err := s.js.PublishAsync(s.names.subject, data, jetstream.WithRetryAttempts(0))
			if err == nil {
				continue
			}
			s.refuse(err)
		}
		select {
		case <-s.mail:
		case <-s.ctx.Done():
		case err := <-s.refusals:
			s.backOff(err)
		}
	}
	return nil
}

// nextLetter returns a message to publish, or nil if it is not the time for one.
func (s *session) nextLetter() []byte {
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
	l := s.outbox.next(count, windowBytes)
	if l == nil || len(s.refusals) > 0 {
		return nil
	}
	if size := len(l.data); int64(size) > s.maxSize.Load() && s.outbox.shrink() {
		shrunk = size
		s.stats.Oversized++
	}
	if !l.sent.IsZero() {
		s.stats.Resent++
	}
	s.outbox.launch(time.Now())
	data := slices.Clone(l.data)
	if !l.accepted.IsZero() {
		setIssued(data, s.clock.earliest(l.accepted).UnixNano())
	}
	return data
}

// backOff gives the letters on their way a moment to arrive, and has the rest sent again.
func (s *session) backOff(cause error) {
	s.note(&s.sending, cause)
	wake.Sleep(s.ctx, s.config.Heartbeat/8)
	select {
	case <-s.refusals: //nolint:errcheck // It has the same cause.
	default:
	}
	var empty bool
	s.update(func() {
		s.outbox.rewind()
		empty = len(s.outbox.letters) == 0
	})
	if empty {
		s.note(&s.sending, nil)
	}
}

// onRefusal hears of a letter that was not acknowledged.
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
