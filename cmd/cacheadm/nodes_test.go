package main

import (
	"encoding/json"
	"fmt"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"cached/proto"
)

// onAll returns the flags for the daemons, which all have the same secret.
func onAll(daemons []*daemon, more ...string) []string {
	flags := []string{"-S", daemons[0].secretFile, "-t", "60"}
	for _, d := range daemons {
		flags = append(flags, "-T", d.address)
	}
	return append(flags, more...)
}

// startStranger starts a daemon that rejects the secret of the others.
func startStranger(t *testing.T) *daemon {
	d := startDaemon(t)
	d.setSecret(t, "another")
	return d
}

func TestSeveralNodes(t *testing.T) {
	t.Parallel()
	a, b, stranger := startDaemon(t), startDaemon(t), startStranger(t)
	names := strings.NewReplacer(a.address, "A", b.address, "B", stranger.address, "X")
	rejected := "Rejected 500\n" + explainRejection(&proto.RejectedError{Reply: proto.Reply{Status: 500}}, a.secretFile, []byte("s3cret\n"))
	const lost = "== X: no reply\nNot sent, because this node was lost earlier in the script.\n"
	for _, c := range []struct {
		args                  []string
		input, stdout, stderr string
		code                  int
	}{
		{onAll([]*daemon{b, a}, "echo", "x"), "", "== B: 200\n<x>\n== A: 200\n<x>\n", "", exitOK},
		{onAll([]*daemon{a, b}, "ban"), "", "== A: 200\n== B: 200\n", "", exitOK},
		{onAll([]*daemon{a, b}, "fail"), "", "== A: 300\nNot now\n== B: 300\nNot now\n", "Command failed on 2 of 2 nodes: A, B\n", exitFailed},
		{onAll([]*daemon{a, stranger, b}, "echo", "x"), "", "== A: 200\n<x>\n== X: no reply\n" + rejected + "\n== B: 200\n<x>\n",
			"Command failed on 1 of 3 nodes: X\n", exitUnreachable},
		{onAll([]*daemon{a, stranger}, "-p", "echo", "x"), "", "200 3       \n<x>\n" + proto.Reply{Status: 400, Body: rejected}.Header() + rejected + "\n",
			"Command failed on 1 of 2 nodes: X\n", exitUnreachable},
		{onAll([]*daemon{a, b}), "echo << E\nx\nE\nquit\necho y\n",
			"== A: 200\n<x\n>\n== B: 200\n<x\n>\n== A: 500\nClosing CLI connection\n== B: 500\nClosing CLI connection\n", "", exitOK},
		{onAll([]*daemon{a, stranger}), "echo x\necho y\n", "== A: 200\n<x>\n== X: no reply\n" + rejected + "\n== A: 200\n<y>\n" + lost,
			strings.Repeat("Command failed on 1 of 2 nodes: X\n", 2), exitUnreachable},
	} {
		stdout, stderr, code := execute(t, c.input, "cacheadm", c.args...)
		if stdout, stderr = names.Replace(stdout), names.Replace(stderr); stdout != c.stdout || stderr != c.stderr || code != c.code {
			t.Errorf("%q with input %q: got %q, %q, %d", c.args, c.input, stdout, stderr, code)
		}
	}
}

func TestSeveralNodesAsJSON(t *testing.T) {
	t.Parallel()
	daemons := []*daemon{startDaemon(t), startStranger(t)}
	type entry struct {
		Node, Text, Error string
		OK                bool
		Status            int
		Reply             []json.RawMessage
	}
	for command, want := range map[string]string{
		"vcl.list -j": `true 200 5 ""`, "fail -j": `false 300 0 "Not now"`, "backend.list -pj": `true 200 4 ""`,
	} {
		stdout, _, code := execute(t, "", "cacheadm", onAll(daemons, command)...)
		var entries []entry
		if err := json.Unmarshal([]byte(stdout), &entries); err != nil || len(entries) != 2 || code != exitUnreachable {
			t.Fatalf("%s: %v, exit code %d, after\n%s", command, err, code, stdout)
		}
		up, down := entries[0], entries[1]
		if got := fmt.Sprintf("%t %d %d %q", up.OK, up.Status, len(up.Reply), up.Text); got != want || up.Node != daemons[0].address ||
			down.OK || !strings.HasPrefix(down.Error, "Rejected 500\n") || down.Node != daemons[1].address {
			t.Errorf("%s:\n%s", command, stdout)
		}
	}
}

func TestRepliesThatAreNotValidJSON(t *testing.T) {
	for _, body := range []string{`["caf\351"]`, `[2, ["cut`, "[\"\xff\"]"} {
		text := jsonResults([]result{{reply: proto.Reply{Status: proto.StatusOK, Body: body}}})
		if !json.Valid([]byte(text)) || strings.Contains(text, "\xff") {
			t.Errorf("%q: %s", body, text)
		}
	}
}

// The first node answers only after the last has, and a silent one is ahead of both.
func TestNodesRunAtOnce(t *testing.T) {
	t.Parallel()
	first, last := startDaemon(t), startDaemon(t)
	silent := listenSilently(t)
	var out strings.Builder
	cmd := exec.CommandContext(t.Context(), "cacheadm", append([]string{"-T", silent.Addr().String()}, onAll([]*daemon{first, last}, "hang")...)...)
	cmd.Env, cmd.Stdout = environment(), &out
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	<-first.running
	<-last.running
	last.release <- struct{}{}
	first.release <- struct{}{}
	conn, err := silent.Accept()
	if err != nil {
		t.Fatal(err)
	}
	conn.Close()
	want := fmt.Sprintf("== %s: no reply\nRejected 400\nEOF\n== %s: 200\n7 objects\n== %s: 200\n7 objects\n", silent.Addr(), first.address, last.address)
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != exitUnreachable || out.String() != want {
		t.Errorf("got %v and\n%s", err, &out)
	}
}

// listenSilently returns a listener that takes connections and says nothing.
func listenSilently(t *testing.T) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return listener
}

func TestSilentNodesTimeOut(t *testing.T) {
	t.Parallel()
	stdout, _, code := execute(t, "", "cacheadm", "-t", "50ms", "-T", listenSilently(t).Addr().String(), "-T", listenSilently(t).Addr().String(), "ping")
	if code != exitUnreachable || strings.Count(stdout, ": no reply\nConnection failed") != 2 {
		t.Errorf("got %d and\n%s", code, stdout)
	}
}

func TestShellOnSeveralNodes(t *testing.T) {
	t.Parallel()
	a, b := startStranger(t), startDaemon(t)
	s := openTerminal(t, "", "cacheadm", append([]string{"-T", a.address}, onAll([]*daemon{b})...)...)
	s.expect(`all 2 nodes.*no reply.*: 200\r\nPONG.*cached> `)
	s.enter("ec\tx", `no reply.*: 200\r\n<x>`)
	a.setSecret(t, "s3cret\n")
	s.enter("echo y", `: 200\r\n<y>.*: 200\r\n<y>`)

	s.press("hang\r")
	<-a.running
	<-b.running
	s.press(ctrlC)
	s.expect(`Interrupted.*Interrupted.*cached> `)
	s.press("quit\r")
	s.expectExit(exitOK)
}

func TestTimeoutOfClusterSync(t *testing.T) {
	for _, c := range []struct {
		words         string
		timeout, want time.Duration
	}{
		{"cluster.sync 30", 5 * time.Second, 35 * time.Second},
		{"cluster.sync 1m", time.Second, 61 * time.Second},
		{"cluster.sync", 5 * time.Second, 15 * time.Second},
		{"cluster.sync soon", time.Second, time.Second},
		{"cluster.sync -9", time.Second, time.Second},
		{"cluster.sync 30", forever, forever},
		{"ping 30", time.Second, time.Second},
	} {
		r := runner{servers: []*server{{timeout: c.timeout}}}
		_, got, done := r.beginWait(proto.Request{Words: strings.Fields(c.words)})
		if done(); got != c.want {
			t.Errorf("%s under -t %v: got %v, want %v", c.words, c.timeout, got, c.want)
		}
	}
}
