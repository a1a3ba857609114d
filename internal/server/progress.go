package server

import (
	"context"
	"sync/atomic"
	"time"

	"cached/internal/base/wake"
	"cached/internal/wire/endpoint"
)

const (
	// StopPatience is how long a stop waits for a client that moves no byte. The ports are
	// closed meanwhile, so it allows for a few lost packets and no more.
	StopPatience = 1500 * time.Millisecond
	// progressInterval is how often a stop looks at each connection.
	progressInterval = 100 * time.Millisecond
)

// activity tells whether a connection waits for nothing but its client, and whether such
// a wait has ended lately. The low half counts its tasks that have other things to do,
// and the high half the waits that have ended. It reads no clock, which a hit would pay for.
type activity struct{ state atomic.Int64 }

const endedWait = 1 << 32

func (a *activity) addTask()     { a.state.Add(1) }
func (a *activity) removeTask()  { a.state.Add(-1) }
func (a *activity) awaitClient() { a.state.Add(-1) }
func (a *activity) resume()      { a.state.Add(endedWait + 1) }

// socketState is what the system knows of a client's progress. It sees more than we do:
// one write can take a slow client minutes, and TLS reads whole records.
type socketState struct {
	moved  uint64 // changes when the client sends or takes bytes
	unsent bool
	hungUp bool
}

// A sighting is one look at a connection. Two that are equal have had no traffic between them.
type sighting struct {
	activity int64
	socket   socketState
}

func (s *session) sight() sighting {
	seen := sighting{activity: s.activity.state.Load(), socket: socketState{hungUp: s.closed.Load()}}
	if !seen.socket.hungUp {
		endpoint.Control(s.raw, func(fd int) { seen.socket = socketStateOf(fd) })
	}
	return seen
}

// dependsOnClient is false for a client that is there, and waits for an origin or for us.
func (s sighting) dependsOnClient() bool { return int32(s.activity) <= 0 || s.socket.hungUp }

// CutStalled closes each connection whose client keeps it waiting, or has hung up, for as
// long as patience. It goes with Shutdown, which by itself waits for such clients too.
//
// It returns true once patience has passed and no client is left, so that whatever still
// runs is of use to nobody. It returns false if ctx ends first.
func (srv *Server) CutStalled(ctx context.Context, patience time.Duration) (deserted bool) {
	type record struct {
		sighting
		since time.Time
		cut   bool
	}
	records := make(map[*session]record)
	for start := time.Now(); ; {
		now, clients := time.Now(), 0
		for _, s := range srv.openSessions() {
			last, known := records[s]
			if last.cut {
				continue
			}
			switch seen := s.sight(); {
			case !known || seen != last.sighting || !seen.dependsOnClient():
				records[s] = record{sighting: seen, since: now}
			case now.Sub(last.since) >= patience:
				records[s] = record{cut: true}
				srv.stalledAtStop.Do(func() { srv.env.Logger.Info("cutting off stalled clients", "after", patience) })
				s.raw.Close()
				continue
			}
			clients++
		}
		if clients == 0 && now.Sub(start) >= patience {
			return true
		}
		if !wake.Sleep(ctx, min(progressInterval, patience/4)) {
			return false
		}
	}
}
