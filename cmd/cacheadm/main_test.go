package main

import (
	"context"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"cached/cli"
	"cached/proto"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"cacheadm": main, "varnishadm": main, "cacheadm-hosts": mainWithHosts})
}

// daemon is an admin server with stand-ins for the real commands.
type daemon struct {
	address    string
	secretFile string
	running    chan context.Context // receives the context of each slow command
	release    chan struct{}        // lets one slow command finish
	requests   atomic.Int64         // grows at each reading of the counters
	stop       func()
}

func startDaemon(t testing.TB) *daemon {
	d := &daemon{
		address:    "127.0.0.1:0",
		secretFile: filepath.Join(t.TempDir(), "secret"),
		running:    make(chan context.Context, 16),
		release:    make(chan struct{}),
	}
	d.setSecret(t, "s3cret\n")
	d.start(t)
	return d
}

func (d *daemon) setSecret(t testing.TB, secret string) {
	if err := os.WriteFile(d.secretFile, []byte(secret), 0o600); err != nil {
		t.Fatal(err)
	}
}

func (d *daemon) start(t testing.TB) {
	listener, err := net.Listen("tcp", d.address)
	if err != nil {
		t.Fatal(err)
	}
	d.address = listener.Addr().String()
	server := cli.NewServer(cli.Config{
		Commands:   d.commands(),
		Secret:     func() ([]byte, error) { return os.ReadFile(d.secretFile) },
		Banner:     func() string { return "Welcome aboard\n" },
		ReplyLimit: func() int { return 8192 },
	})
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() { server.Serve(ctx, listener) })
	d.stop = func() { cancel(); serving.Wait() }
	t.Cleanup(d.stop)
}

func (d *daemon) flags(more ...string) []string {
	return append([]string{"-T", d.address, "-S", d.secretFile}, more...)
}

func (d *daemon) commands() []cli.Command {
	type handler = func(context.Context, *cli.Call) error
	echo := func(_ context.Context, call *cli.Call) error {
		for _, word := range call.Args {
			call.Printf("<%s>", word)
		}
		return nil
	}
	slow := func(ctx context.Context, call *cli.Call) error {
		d.running <- ctx
		select {
		case <-d.release:
			call.Printf("7 objects")
		case <-ctx.Done():
		}
		return nil
	}
	list := func(names ...string) handler {
		return func(_ context.Context, call *cli.Call) error {
			for _, name := range names {
				call.Item(map[string]string{"name": name})
			}
			return nil
		}
	}
	var commands []cli.Command
	for syntax, run := range map[string]handler{
		"echo": echo, "ban": echo, "ban.url": echo, "vcl.use": echo, "vcl.show [-v] [<vcl-name>]": echo,
		"ban.now": slow, "hang": slow, "cluster.sync": slow,
		"param.show [-l|-j] [<param>]": list("ban_dups", "ban_lurker_age", "default_ttl"),
		"vcl.list":                     list("boot", "blue"),
		"stats":                        d.stats,
		"fail":                         func(context.Context, *cli.Call) error { return cli.Errorf(proto.StatusCannot, "Not now") },
		"crash":                        func(context.Context, *cli.Call) error { panic("on purpose") },
		"flood": func(_ context.Context, call *cli.Call) error {
			call.Printf("%10000s", "")
			return nil
		},
		"backend.list": func(_ context.Context, call *cli.Call) error {
			call.JSON = true // as the daemon does for -pj
			call.Item(map[string]map[string]string{"boot.default": {"type": "backend"}})
			return nil
		},
	} {
		name, _, _ := strings.Cut(syntax, " ")
		commands = append(commands, cli.Command{
			Name: name, Syntax: syntax, MaxArgs: cli.Unlimited, JSONVersion: 2, Hidden: name == "ban.url", TakesDashes: true, Run: run,
		})
	}
	return commands
}

func (d *daemon) stats(_ context.Context, call *cli.Call) error {
	type counter struct {
		Value int64 `json:"value"`
	}
	n := d.requests.Add(4)
	call.Item(map[string]counter{
		"MAIN.client_req": {n}, "MAIN.resp_hit": {n * 3 / 4}, "MAIN.resp_pass": {n / 4}, "MAIN.bans": {42},
		"SMA.s0.g_bytes": {1 << 20}, "SMA.Transient.g_bytes": {1 << 19},
	})
	return nil
}

// TestScripts runs each file in testdata against a daemon of its own, whose
// address is $ADDR and whose secret is in $SECRET. "exits N command..." is exec
// with a check of the exit code, and "<FILE" before the command is its input.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			d := startDaemon(t)
			_, port, _ := net.SplitHostPort(d.address)
			env.Setenv("ADDR", d.address)
			env.Setenv("PORT", port)
			env.Setenv("NL", "\n")
			env.Setenv("SECRET", d.secretFile)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits},
	})
}

func exits(ts *testscript.TestScript, _ bool, args []string) {
	cmd := exec.Command(args[1], args[2:]...)
	if file, ok := strings.CutPrefix(args[1], "<"); ok {
		cmd = exec.Command(args[2], args[3:]...)
		cmd.Stdin = strings.NewReader(ts.ReadFile(file))
	}
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = ts.MkAbs("."), environment(), ts.Stdout(), ts.Stderr()
	if err := cmd.Run(); strconv.Itoa(cmd.ProcessState.ExitCode()) != args[0] {
		ts.Fatalf("want exit code %s, got %v", args[0], err)
	}
}

// environment spares each command the race detector's pause at exit.
func environment(more ...string) []string {
	return append(append(os.Environ(), "GORACE=atexit_sleep_ms=0"), more...)
}

// execute runs a program to its end.
func execute(t *testing.T, input, program string, args ...string) (stdout, stderr string, code int) {
	t.Helper()
	var out, errs strings.Builder
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = environment(), strings.NewReader(input), &out, &errs
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return out.String(), errs.String(), cmd.ProcessState.ExitCode()
}

func TestScriptFromAnotherSystem(t *testing.T) {
	stdout, stderr, code := execute(t, "\ufeffecho a\r\n\r\necho b", "cacheadm", startDaemon(t).flags()...)
	if stdout != "<a>\n<b>\n" || stderr != "" || code != exitOK {
		t.Errorf("got %q, %q, %d", stdout, stderr, code)
	}
}

func TestServersThatMisbehave(t *testing.T) {
	const welcome, pong = "200 0       \n\n", "200 4       \nPONG\n"
	for _, c := range []struct {
		replies []string // the greeting, then one for each line; then it hangs up
		want    string
	}{
		{[]string{"FOO\n"}, "Rejected 400\n"},
		{[]string{"599 2       \nno\n"}, "Rejected 599\nno\n"},
		{[]string{welcome, welcome}, "No pong received from server\n"},
		{[]string{welcome, pong, "200 9       \nhalf"}, "CLI communication error: the connection was lost"},
	} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		go func() {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			defer conn.Close()
			requests := proto.NewReader(conn)
			for i, reply := range c.replies {
				if i > 0 {
					_, _ = requests.Next()
				}
				_, _ = io.WriteString(conn, reply)
			}
		}()
		stdout, stderr, code := execute(t, "", "cacheadm", "-T", listener.Addr().String(), "status")
		if stdout != "" || !strings.HasPrefix(stderr, c.want) || code != exitUnreachable {
			t.Errorf("%q: got %q, %q, %d", c.replies, stdout, stderr, code)
		}
		listener.Close()
	}
}
