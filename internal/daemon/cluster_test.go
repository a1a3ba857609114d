package daemon

import (
	"bytes"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"cached/internal/cluster"
	"cached/internal/listen"
	"cached/internal/test/rig"
)

const natsPassword = "correct-horse"

func startNATS(t *testing.T) *rig.NATS {
	nats := rig.TestNATS(t, "nats", "authorization { user: cache, password: "+natsPassword+", timeout: 60 }")
	if err := nats.Start(t.Context()); err != nil {
		t.Fatal(err)
	}
	return nats
}

func asNode(config Config, nats *rig.NATS, name string) Config {
	config.Identity, config.Cluster = name, cluster.Config{URLs: []string{"nats://cache:" + natsPassword + "@" + nats.Address}}
	return config
}

func readySite(t *testing.T, config Config) *site {
	s := newSite(t, config)
	s.awaitRoute("/readyz", "200 ")
	return s
}

func TestInvalidationsReachOtherNodes(t *testing.T) {
	t.Parallel()
	nats := startNATS(t)
	a := readySite(t, asNode(testConfig(t), nats, "edge-a"))
	b := readySite(t, asNode(diskConfig(t, t.TempDir()), nats, "edge-b"))
	for _, path := range []string{"/1", "/2", "/3", "/4"} {
		b.expect(path, "200 "+path[1:])
	}
	a.ask("param.set ban_dups off", "200 ") // which must not disconnect the cache from its node
	a.ask("ban req.url == /1", "200 $")
	a.ask("tag.purge page2", "200 0 objects")
	a.await("cluster.sync", "200 Applied on 2 nodes\n$")
	b.ask("ban.log", `200 Time[^\n]*\n[^\n]* edge-a/127.0.0.1:\d+ +tag.purge +1 +page2\n[^\n]* edge-a/[^\n]* ban [^\n]*\n$`)
	b.expect("/1", "200 5")
	b.expect("/2", "200 6")
	b.ask("stats CLUSTER.applied", `200 \S+ +2 `)
	a.await("cluster.status", `200 Cluster: default\nState: following\n.*\nedge-a +self .*\nedge-b +live +0 +0 `)
	a.await("cluster.status -j", `200 .*"complete": true,.*"name": "edge-b",[^}]*"live": true`)

	// A node that was stopped catches up before its objects come back.
	b.ask("stop", "200 $")
	a.ask("ban req.url == /3", "200 $")
	a.await("cluster.sync", "200 ")
	b.ask("start", "200 $")
	b.awaitRoute("/readyz", "200 ")
	b.ask("stats DISK.*.c_restored DISK.*.c_discarded", `200 \S+ +3 [^\n]*\n\S+ +1 `)
	b.expect("/4", "200 4")

	// What a stopped node is told also reaches the others.
	a.expect("/a", "200 1")
	b.ask("stop", "200 $")
	b.ask("ban req.url == /a", "200 $")
	a.await("stats CLUSTER.applied", `200 \S+ +1 `)
	a.expect("/a", "200 2")
}

func TestEveryRouteReachesOtherNodes(t *testing.T) {
	t.Parallel()
	nats := startNATS(t)
	witness := readySite(t, asNode(testConfig(t), nats, "witness"))
	config := asNode(diskConfig(t, t.TempDir()), nats, "edge")
	config.Script, config.Transcript = filepath.Join(t.TempDir(), "script"), io.Discard
	if err := os.WriteFile(config.Script, []byte(`ban.url /script
vcl.inline housekeeping << END
vcl 4.1;
import std;
backend default none;
sub vcl_init { std.ban("req.url == /init"); }
sub vcl_fini { std.ban("req.url == /fini"); }
END
`), 0o600); err != nil {
		t.Fatal(err)
	}
	s := readySite(t, config)
	s.ask("purge req.url == /purge", "200 ")
	s.ask("purge.url /purge-url", "200 ")
	s.ask("url.purge /url-purge", "200 ")
	s.Close()
	witness.await("ban.log", "200 .*/fini\n.*/url-purge\n.*/purge-url\n.*/purge\n.*/init\n.*/script\n$")
	witness.ask("stats CLUSTER.accepted", `200 \S+ +0 `) // or they would go round for ever
}

func TestNodeThatIsCutOffStaysReady(t *testing.T) {
	t.Parallel()
	nats := startNATS(t)
	config := asNode(diskConfig(t, t.TempDir()), nats, "edge")
	config.Cluster.Heartbeat = 200 * time.Millisecond
	s := readySite(t, config)
	s.expect("/a", "200 1")
	nats.Kill()
	s.awaitRoute("/healthz", "200 ok\nwarning: cut off from the cluster for .*serving from the cache")
	s.awaitRoute("/readyz", "200 ok\n$")
	s.awaitRoute("/metrics", `200 .*\ncached_cluster_connected 0\n`)
	s.ask("cluster.status", "200 Cluster: default\nState: cut off\n")
	s.expect("/a", "200 1")

	// After a restart it cannot know what was invalidated, so its disk stays shut.
	s.ask("stop", "200 $")
	s.ask("start", "200 $")
	s.awaitRoute("/readyz", "503 catching up with the cluster: ")
	s.expect("/a", "200 2")
	s.ask("stats DISK.*.g_loading DISK.*.c_restored", `200 \S+ +1 [^\n]*\n\S+ +0 `)
}

func TestNodeThatStoodByCatchesUpAgain(t *testing.T) {
	t.Parallel()
	nats := startNATS(t)
	config := asNode(diskConfig(t, t.TempDir()), nats, "edge")
	config.Cluster.Heartbeat = 200 * time.Millisecond
	s := readySite(t, config)
	s.expect("/a", "200 1")
	s.ask("stop", "200 $")
	s.ask("ban req.url == /other", "200 $") // for which the next engine joins early
	// A second node sees the first catch up. With its slower heartbeat, it is also the later to be cut off.
	config = asNode(testConfig(t), nats, "witness")
	config.Cluster.Heartbeat = 500 * time.Millisecond
	witness := readySite(t, config)
	witness.await("cluster.status", `200 .*\nedge +live +0 +0 `)
	nats.Kill()
	witness.await("cluster.status", "200 .*State: cut off")

	s.ask("start", "200 $")
	s.awaitRoute("/readyz", "503 catching up with the cluster: ")
	s.ask("cluster.status", "200 Cluster: default\nState: catching up\n")
	s.expect("/a", "200 2")
}

func TestChangeOfClusterRevivesNothing(t *testing.T) {
	t.Parallel()
	nats, dir := startNATS(t), t.TempDir()
	const none = ""
	for i, run := range []struct {
		cluster  string
		restored string
	}{{none, "0"}, {none, "1"}, {"a", "0"}, {"a", "1"}, {none, "0"}, {"a", "0"}, {"b", "0"}, {"a", "0"}, {"a", "1"}} {
		t.Logf("run %d, in cluster %q", i, run.cluster)
		config := diskConfig(t, dir)
		if run.cluster != none {
			config = asNode(config, nats, "edge")
			config.Cluster.Name = run.cluster
		}
		s := readySite(t, config)
		s.ask("stats DISK.*.c_restored", `200 \S+ +`+run.restored+" ")
		s.expect("/a", "200 1")
		s.Close()
	}
}

func TestSecretsAreWrittenNowhere(t *testing.T) {
	t.Parallel()
	const wrongPassword, adminSecret = "battery-staple", "open-sesame"
	nats, dir := startNATS(t), t.TempDir()
	log, err := os.Create(filepath.Join(dir, "log"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { log.Close() })
	secretFile := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(secretFile, []byte(adminSecret), 0o600); err != nil {
		t.Fatal(err)
	}
	var written [][]byte
	for password, state := range map[string]string{natsPassword: "200 ", wrongPassword: "503 .*(?i:authorization)"} {
		config := asNode(diskConfig(t, filepath.Join(dir, "store"+state[:3])), nats, "edge")
		config.Cluster.URLs[0] = strings.Replace(config.Cluster.URLs[0], natsPassword, password, 1)
		config.Secret, config.WorkDir = secretFile, filepath.Join(dir, "work"+state[:3])
		config.Logger = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
		s := newSite(t, config)
		s.awaitRoute("/readyz", state)
		for _, line := range []string{"cluster.status", "cluster.status -j", "cluster.sync 10ms", "banner", "ban.log", "param.show"} {
			written = append(written, []byte(s.ask(line, "")))
		}
		for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
			written = append(written, []byte(get(s.sockets.Listeners(listen.Metrics)[0].Addr().String(), path)))
		}
	}
	if err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			var content []byte
			content, err = os.ReadFile(path)
			written = append(written, content)
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	all := bytes.Join(written, nil)
	if !bytes.Contains(all, []byte("Rd cluster.status")) {
		t.Error("the logs were not among what was searched")
	}
	for _, secret := range []string{natsPassword, wrongPassword, adminSecret, "Rd auth"} {
		if i := bytes.Index(all, []byte(secret)); i >= 0 {
			t.Errorf("%q follows %q", secret, all[max(i-100, 0):i])
		}
	}
}
