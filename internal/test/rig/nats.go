package rig

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// NATS is a nats-server process with JetStream.
type NATS struct {
	Process
	// Address is where clients connect, and RouteAddress where other servers do.
	Address, RouteAddress string
	StoreDir              string
	// Settings are lines for the configuration file. A later one overrides an earlier one.
	Settings []string

	name, monitor string
}

// NewNATS prepares a server whose files are in dir, which also gives it its name.
func NewNATS(program, dir string) (*NATS, error) {
	s := &NATS{name: filepath.Base(dir), StoreDir: filepath.Join(dir, "store")}
	s.Command, s.LogPath = []string{program, "-c", filepath.Join(dir, "nats.conf")}, filepath.Join(dir, "output.log")
	return s, errors.Join(FreeAddresses(&s.Address, &s.RouteAddress, &s.monitor), os.MkdirAll(dir, 0o700))
}

// TestNATS prepares a server that ends with the test, and shows its log if that fails.
func TestNATS(t testing.TB, name string, settings ...string) *NATS {
	t.Helper()
	s, err := NewNATS(NATSServer.Path(t, "nats-server"), filepath.Join(t.TempDir(), name))
	if err != nil {
		t.Fatal(err)
	}
	s.Settings = settings
	s.EndWith(t, name)
	return s
}

// Start writes the configuration, runs the server, and waits until it accepts clients.
func (s *NATS) Start(ctx context.Context) error {
	text := fmt.Appendf(nil, "server_name: %q\nlisten: %q\nhttp: %q\nstore_dir: %q\njetstream: enabled\n%s\n",
		s.name, s.Address, s.monitor, s.StoreDir, strings.Join(s.Settings, "\n"))
	if err := os.WriteFile(s.Command[len(s.Command)-1], text, 0o600); err != nil {
		return err
	}
	if err := s.Process.Start(); err != nil {
		return err
	}
	return s.awaitRoute(ctx, "/healthz?js-server-only=true")
}

// Join makes the server, from its next start, part of a cluster with the servers
// at routes. Those that hear of it from a third are sent to advertised. Clients
// are told of no server, so they use only the addresses that they were given.
func (s *NATS) Join(advertised string, routes ...string) {
	s.Settings = append(s.Settings, fmt.Sprintf("cluster { name: rig, listen: %q, advertise: %q, no_advertise: true, routes: [%s] }",
		s.RouteAddress, advertised, `"nats://`+strings.Join(routes, `", "nats://`)+`"`))
}

// AwaitHealthy waits until the server has JetStream running and up to date.
func (s *NATS) AwaitHealthy(ctx context.Context) error { return s.awaitRoute(ctx, "/healthz") }

func (s *NATS) awaitRoute(ctx context.Context, route string) error {
	return s.Await(ctx, func() error {
		_, err := s.Monitor(route)
		return err
	})
}

// Monitor returns one of the server's monitoring pages.
func (s *NATS) Monitor(route string) ([]byte, error) { return Get(nil, "http://"+s.monitor+route) }

// LeadsStream reports whether the server holds that it is the leader of the
// named stream.
func (s *NATS) LeadsStream(name string) (bool, error) {
	body, err := s.Monitor("/jsz?streams=true")
	if err != nil {
		return false, err
	}
	var report struct {
		Accounts []struct {
			Streams []struct {
				Name    string
				Cluster struct{ Leader string }
			} `json:"stream_detail"`
		} `json:"account_details"`
	}
	if err := json.Unmarshal(body, &report); err != nil {
		return false, err
	}
	for _, account := range report.Accounts {
		for _, stream := range account.Streams {
			if stream.Name == name && stream.Cluster.Leader == s.name {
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
