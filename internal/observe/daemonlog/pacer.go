// Package daemonlog keeps the daemon's own log from being flooded, and a stalled
// reader of that log from stalling the daemon. Its types are safe for concurrent use.
package daemonlog

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

const (
	// interval is the least time between two lines on one topic.
	interval = 10 * time.Second
	// maxTopics bounds the lines of one interval. Further topics count as one.
	maxTopics = 100
)

// A Pacer writes one line on each topic in each interval, and says in the next how many
// it left out. The zero value is ready to use.
type Pacer struct {
	mu     sync.Mutex
	topics map[string]*topic
}

type topic struct {
	next    time.Time
	omitted int
}

// Warn writes a warning, unless one on that topic is too recent.
func (p *Pacer) Warn(logger *slog.Logger, name, message string, attrs ...slog.Attr) {
	omitted, due := p.admit(name, time.Now())
	if !due {
		return
	}
	if omitted > 0 {
		attrs = append(attrs, slog.Int("omitted", omitted))
	}
	logger.LogAttrs(context.Background(), slog.LevelWarn, message, attrs...)
}

func (p *Pacer) admit(name string, now time.Time) (omitted int, due bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.topics[name] == nil && len(p.topics) >= maxTopics {
		p.forget(now)
	}
	if p.topics[name] == nil && len(p.topics) >= maxTopics {
		name = ""
	}
	t := p.topics[name]
	if t == nil {
		if p.topics == nil {
			p.topics = make(map[string]*topic)
		}
		t = new(topic)
		p.topics[name] = t
	}
	if now.Before(t.next) {
		t.omitted++
		return 0, false
	}
	omitted, *t = t.omitted, topic{next: now.Add(interval)}
	return omitted, true
}

// forget drops the topics that have been quiet for an interval.
func (p *Pacer) forget(now time.Time) {
	for name, t := range p.topics {
		if now.After(t.next) {
			delete(p.topics, name)
		}
	}
}
