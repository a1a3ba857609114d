package rig

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// NATSPackage is what to build to get the program nats-server.
const NATSPackage = "github.com/nats-io/nats-server/v2"

// NATS is a nats-server process with JetStream.
type NATS struct {
	Process
	// Address is where clients connect, and RouteAddress where other servers do.
	Address, RouteAddress string

	name, dir, monitor string
}

// NewNATS prepares a server whose files are in dir, which also gives it its name.
func NewNATS(program, dir string) (*NATS, error) {
	s := &NATS{name: filepath.Base(dir), dir: dir}
	s.Command, s.LogPath = []string{program, "-c", s.configPath()}, filepath.Join(dir, "output.log")
	if err := errors.Join(FreeAddresses(&s.Address, &s.RouteAddress, &s.monitor), os.MkdirAll(dir, 0o700)); err != nil {
		return nil, err
	}
	return s, s.configure("")
}

func (s *NATS) configPath() string { return filepath.Join(s.dir, "nats.conf") }

func (s *NATS) configure(cluster string) error {
	text := fmt.Appendf(nil, "server_name: %q\nlisten: %q\nhttp: %q\njetstream { store_dir: %q }\n%s",
		s.name, s.Address, s.monitor, s.dir, cluster)
	return os.WriteFile(s.configPath(), text, 0o600)
}

// Join makes the server, from its next start, part of a cluster with the servers
// at routes. Those that hear of it from a third are sent to advertised. Clients
// are told of no server, so they use only the addresses that they were given.
func (s *NATS) Join(advertised string, routes ...string) error {
	return s.configure(fmt.Sprintf("cluster {\n name: rig\n listen: %q\n advertise: %q\n no_advertise: true\n routes: [%s]\n}\n",
		s.RouteAddress, advertised, `"nats://`+strings.Join(routes, `", "nats://`)+`"`))
}

// AwaitHealthy waits until the server has JetStream running and up to date.
func (s *NATS) AwaitHealthy(ctx context.Context) error {
	return s.Await(ctx, func() error {
		_, err := fetch("http://" + s.monitor + "/healthz")
		return err
	})
}

// LeadsStream reports whether the server holds that it is the leader of a stream.
func (s *NATS) LeadsStream() (bool, error) {
	body, err := fetch("http://" + s.monitor + "/jsz?streams=true")
	if err != nil {
		return false, err
	}
	var report struct {
		Accounts []struct {
			Streams []struct {
				Cluster struct{ Leader string }
			} `json:"stream_detail"`
		} `json:"account_details"`
	}
	if err := json.Unmarshal(body, &report); err != nil {
		return false, err
	}
	for _, account := range report.Accounts {
		for _, stream := range account.Streams {
			if stream.Cluster.Leader == s.name {
				return true, nil
			}
		}
	}
	return false, nil
}

// ClusterFlag returns the value of --cluster for servers at those addresses.
func ClusterFlag(addresses ...string) string {
	return "nats://" + strings.Join(addresses, ",nats://")
}
