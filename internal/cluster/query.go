package cluster

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"
)

// A query asks the nodes that are there now, and is not kept for the others. The node does
// not look into it. An answer is a line with the run that gives it, and then its text.

// maxQueries is how many may wait for this node's answer. Further ones get none.
const maxQueries = 64

// Peers returns the other nodes that are live, sorted by name.
func (n *Node) Peers(ctx context.Context) ([]Member, error) {
	members, err := n.others(ctx)
	return slices.DeleteFunc(members, func(m Member) bool { return !m.Live }), err
}

// Query has the other nodes' [Config].Answer called, and returns the answers of the given peers, in their
// order. It waits for two heartbeats at most. The answer of a peer that has given none is nil.
func (n *Node) Query(ctx context.Context, peers []Member, query []byte) ([][]byte, error) {
	r := n.currentPresence().roster
	if r == nil {
		return nil, n.withProblem(errNoRoster)
	}
	awaited := make(map[string]int)
	for i, peer := range peers {
		if peer.Answers {
			awaited[peer.Run] = i
		}
	}
	inbox, arrivals := r.names.answers+runID(rand.Uint64()).String(), make(chan *nats.Msg, len(peers)+maxQueries)
	sub, err := r.conn.ChanSubscribe(inbox, arrivals)
	if err != nil {
		return nil, err
	}
	defer sub.Unsubscribe() //nolint:errcheck // It fails only if the connection is gone.
	if err := r.conn.PublishRequest(r.names.query, inbox, query); err != nil {
		return nil, err
	}
	ctx, cancel := n.withTimeout(ctx)
	defer cancel()
	answers := make([][]byte, len(peers))
	for len(awaited) > 0 {
		select {
		case msg := <-arrivals:
			run, answer, _ := bytes.Cut(msg.Data, []byte("\n"))
			if i, ok := awaited[string(run)]; ok {
				answers[i] = answer
				delete(awaited, string(run))
			}
		case <-ctx.Done():
			return answers, nil
		}
	}
	return answers, nil
}

func (s *session) listenForQueries() error {
	if s.config.Answer == nil {
		return nil
	}
	queries := make(chan *nats.Msg, maxQueries)
	if _, err := s.conn.ChanSubscribe(s.names.query, queries); err != nil {
		return err
	}
	s.spawn(func() error {
		for {
			select {
			case <-s.ctx.Done():
				return nil
			case query := <-queries:
				if strings.HasPrefix(query.Reply, s.names.answers) {
					_ = query.Respond(append([]byte(s.run.String()+"\n"), s.config.Answer(query.Data)...)) // The peer reports the silence.
				}
			}
		}
	})
	return nil
}
