package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// names are a cluster's streams and subjects. Presence has a first token of its
// own, so that a stream made for cached.> does not swallow it.
type names struct {
	stream, subject     string
	roster              string // the stream of heartbeats
	heartbeats, answers string // prefixes
	ask, query          string
}

const rosterSuffix = "-presence"

func namesOf(cluster string) names {
	presence := "cached-presence." + cluster
	return names{
		stream: "cached-" + cluster, subject: "cached." + cluster, roster: "cached-" + cluster + rosterSuffix,
		heartbeats: presence + ".card.", answers: presence + ".answer.", ask: presence + ".ask", query: presence + ".query",
	}
}

const (
	defaultReplicas = 3
	// maxStreamBytes bounds a stream that a node creates. Servers set that much aside.
	maxStreamBytes = 1 << 30
	// maxConsumers stands for no limit, which a server takes to mean 1,000. A node
	// has several while it changes servers.
	maxConsumers = 100_000
	// electionTimeout is the least silence after which a server stands for leader.
	electionTimeout = 4 * time.Second
)

// The server's error codes that the client has no name for.
const (
	codeNoPeers      jetstream.ErrorCode = 10005
	codeConsumers    jetstream.ErrorCode = 10026
	codeNoMemory     jetstream.ErrorCode = 10028
	codeNoStorage    jetstream.ErrorCode = 10047
	codeNotClustered jetstream.ErrorCode = 10074
	codeNoSuchTier   jetstream.ErrorCode = 10120
)

func codeOf(err error) jetstream.ErrorCode {
	if api, ok := errors.AsType[*jetstream.APIError](err); ok {
		return api.ErrorCode
	}
	return 0
}

// lacksRoom reports whether a stream was refused for the size or kind of its storage.
func lacksRoom(err error) bool {
	code := codeOf(err)
	return code == codeNoMemory || code == codeNoStorage || code == codeNoPeers && strings.Contains(err.Error(), "insufficient storage")
}

// openStream opens the stream of invalidations.
func (s *session) openStream() (jetstream.Stream, error) {
	config := jetstream.StreamConfig{
		Name: s.names.stream, Description: "Invalidations of a cluster of caches", Subjects: []string{s.names.subject},
		Storage: jetstream.FileStorage, Discard: jetstream.DiscardOld, MaxAge: s.config.Retention, MaxBytes: maxStreamBytes,
		MaxConsumers: maxConsumers,
	}
	return s.open(config, func(c *jetstream.StreamConfig) { c.MaxBytes /= 16 })
}

// open returns a stream as it is, or creates it. If the servers have no room for
// it, it tries again with the change that shrink makes.
func (s *session) open(config jetstream.StreamConfig, shrink func(*jetstream.StreamConfig)) (jetstream.Stream, error) {
	lookUp := func() (jetstream.Stream, error) {
		ctx, cancel := s.withTimeout(s.ctx)
		defer cancel()
		return s.js.Stream(ctx, config.Name)
	}
	stream, err := lookUp()
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		if stream, err = s.create(config); lacksRoom(err) {
			shrink(&config)
			stream, err = s.create(config)
		}
		if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
			// Another node was first, with other settings.
			stream, err = lookUp()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("stream %s: %w", config.Name, s.explain(err))
	}
	return stream, nil
}

func (s *session) create(config jetstream.StreamConfig) (jetstream.Stream, error) {
	for config.Replicas = cmp.Or(s.config.Replicas, defaultReplicas); ; config.Replicas-- {
		// The answer waits for the new stream's first election.
		ctx, cancel := context.WithTimeout(s.ctx, s.beats(liveBeats))
		stream, err := s.js.CreateStream(ctx, config)
		cancel()
		if codeOf(err) == codeConsumers && config.MaxConsumers > 0 {
			config.MaxConsumers = 0 // The account has a lower limit, which then applies.
			return s.create(config)
		}
		if err == nil {
			s.log.Info("cluster: created a stream", "stream", config.Name, "replicas", config.Replicas)
			return stream, nil
		}
		if s.config.Replicas != 0 || config.Replicas == 1 || !s.allowsFewer(err) {
			return nil, err
		}
	}
}

// allowsFewer reports whether err says that the deployment can never have that many
// replicas. A server that is down or full is no reason to settle for fewer for good.
func (s *session) allowsFewer(err error) bool {
	if lacksRoom(err) {
		// A lone server charges the account for each replica before it refuses them.
		return s.conn.ConnectedClusterName() == ""
	}
	code := codeOf(err)
	return code == codeNotClustered || code == codeNoSuchTier || code == codeNoPeers && !strings.Contains(err.Error(), "offline")
}

// report is the state of a stream, from a server that can vouch for it.
type report struct {
	*jetstream.StreamInfo
	clock streamClock
}

func (r report) end() position {
	return position{Stream: stamp(r.Created), Seq: r.State.LastSeq, Stamp: stamp(r.State.LastTime)}
}

func (s *session) inspect(ctx context.Context, stream jetstream.Stream, options ...jetstream.StreamInfoOpt) (report, error) {
	ctx, cancel := s.withTimeout(ctx)
	defer cancel()
	asked := time.Now()
	info, err := stream.Info(ctx, options...)
	switch {
	case err != nil:
		err = s.explain(err)
	case info.TimeStamp.IsZero():
		err = errors.New("the server is older than NATS 2.10")
	case !hasQuorum(info):
		err = errors.New("it has no leader with a quorum")
	default:
		return report{info, streamClock{reading: info.TimeStamp, asked: asked, answered: time.Now()}}, nil
	}
	return report{}, fmt.Errorf("stream %s: %w", stream.CachedInfo().Config.Name, err)
}

// hasQuorum is needed because replicas without a leader answer from their own
// state, and a leader that is cut off goes on answering for up to 20 seconds.
func hasQuorum(info *jetstream.StreamInfo) bool {
	if info.Cluster == nil || info.Config.Replicas <= 1 && len(info.Cluster.Replicas) == 0 {
		return true
	}
	heard := 1
	for _, peer := range info.Cluster.Replicas {
		// Active is also zero for a peer that was never heard.
		if peer.Active < electionTimeout && (peer.Active > 0 || peer.Current) {
			heard++
		}
	}
	return info.Cluster.Leader != "" && heard > info.Config.Replicas/2
}
