package cli_test

import (
	"context"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"cached/cli"
	"cached/proto"
)

func TestPipelineOutlivesEndOfInput(t *testing.T) {
	f := newFixture()
	address := f.serve(t)
	p := dial(t, address).login()
	p.write("wait\r\n\r\necho a\recho cut short")
	if err := p.Conn.(*net.TCPConn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	<-f.waiting
	dial(t, address).login().expect("echo meanwhile", 200, "meanwhile")
	close(f.release)
	if first, second := p.read(), p.read(); first.Status != 200 || second.Body != "a" {
		t.Errorf("got %v, then %v", first, second)
	}
	p.expectClosed()
}

func TestGivingUpCancelsTheCommand(t *testing.T) {
	f := newFixture(withoutSecret)
	client, err := proto.Dial(t.Context(), f.serve(t), nil)
	if err != nil {
		t.Fatal(err)
	}
	ctx, giveUp := context.WithCancel(t.Context())
	go func() { _, _ = client.Do(ctx, "wait") }()
	command := <-f.waiting
	giveUp()
	<-command.Done()
}

func TestShutdown(t *testing.T) {
	f, listener := newFixture(), listen(t)
	stop := background(t, func(ctx context.Context) { f.Serve(ctx, listener) })
	address := listener.Addr().String()
	stranger, idle, busy := dial(t, address), dial(t, address).login(), dial(t, address).login()
	busy.write("wait\necho never\n")
	<-f.waiting
	stop()
	if reply := busy.read(); reply.Body != "cancelled" || f.echoes.Load() != 0 {
		t.Errorf("got %v, and %d commands ran after it", reply, f.echoes.Load())
	}
	for _, p := range []*peer{stranger, idle, busy} {
		p.expectClosed()
	}
}

func TestPanicCostsOneConnection(t *testing.T) {
	f := newFixture()
	address := f.serve(t)
	victim, bystander := dial(t, address).login(), dial(t, address).login()
	if reply := victim.ask("panic"); reply.Status != proto.StatusComms {
		t.Errorf("got %v", reply)
	}
	victim.expectClosed()
	bystander.expect("echo x", 200, "x")
	if report := f.panics.String(); !strings.Contains(report, "on purpose") || !strings.Contains(report, "harness_test.go") {
		t.Errorf("report: %s", report)
	}
}

func TestOversizedRequest(t *testing.T) {
	f := newFixture(withoutSecret)
	p := dial(t, f.serve(t))
	p.expect("echo << E\n"+strings.Repeat("x", proto.MaxDocument+1)+"\necho inside\nE", 100,
		unknown+"Syntax Error: here-document too long: the limit is 16777216 bytes\n")
	p.expectClosed()
	if f.echoes.Load() != 0 {
		t.Error("part of the request ran")
	}
}

func TestConnectionLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		connect := newFixture(withoutSecret).servePipes(t)
		first := connect()
		for range cli.MaxConnections - 1 {
			connect()
		}
		if extra := connect(); extra.greeting.Status != proto.StatusClose {
			t.Errorf("past the limit: %v", extra.greeting)
		}
		first.Close()
		synctest.Wait()
		connect().expect("echo x", 200, "x")
	})
}

func TestStrangersGiveWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		connect := newFixture().servePipes(t)
		member, oldest, second := connect().login(), connect(), connect()
		for range cli.MaxConnections - 3 {
			connect()
		}
		connect().login().expect("echo x", 200, "x")
		oldest.expectClosed()
		second.login()
		member.expect("echo x", 200, "x")
	})
}

func TestOutOfDescriptors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newFixture().listenOnPipes(t)
		member, idler := l.connect(t, "192.0.2.1").login(), l.connect(t, "192.0.2.2")
		l.failures <- syscall.EMFILE
		synctest.Wait()
		idler.ask("ping") // it may be about to log in
		start := time.Now()
		for range 20 {
			l.failures <- syscall.EMFILE
		}
		idler.expectClosed()
		member.expect("echo x", 200, "x")
		l.connect(t, "192.0.2.1").login()
		if waited := time.Since(start); waited > 20*time.Second {
			t.Errorf("the idler left and accepting resumed only after %v", waited)
		}
	})
}

func TestSlowPeersHoldUpNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		connect := newFixture().servePipes(t)
		deafStranger, halfLogin := connect(), connect()
		deafStranger.write("ping\n")
		halfLogin.write("auth 01")
		connect().login().write("echo never read\n")
		connect().login().write("echo half a li")
		connect().login().write("echo << E\nhalf a document")

		start := time.Now()
		if connect().login().expect("echo x", 200, "x"); time.Since(start) != 0 {
			t.Errorf("waited %v", time.Since(start))
		}
		time.Sleep(cli.LoginTimeout + 2*time.Second)
		deafStranger.expectClosed()
		halfLogin.expectClosed()
	})
}

func TestPanicOutsideACommand(t *testing.T) {
	var broken atomic.Bool
	f := newFixture(func(config *cli.Config) {
		config.Trace = func(string, string) {
			if broken.Swap(false) {
				panic("on purpose")
			}
		}
	})
	address := f.serve(t)
	victim, bystander := dial(t, address).login(), dial(t, address).login()
	broken.Store(true)
	victim.write("ping\n")
	victim.expectClosed()
	bystander.expect("echo x", 200, "x")
	if report := f.panics.String(); !strings.Contains(report, "panic in admin session: on purpose") {
		t.Errorf("report: %s", report)
	}
}

func TestPeerThatNeverReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newFixture(withoutSecret).servePipes(t)()
		p.write("ping\n")
		time.Sleep(cli.WriteTimeout + time.Second)
		p.expectClosed()
	})
}

func TestDialOutRedials(t *testing.T) {
	f, master := newFixture(), listen(t)
	background(t, func(ctx context.Context) { f.DialOut(ctx, master.Addr().String()) })
	for range 2 {
		conn, err := master.Accept()
		if err != nil {
			t.Fatal(err)
		}
		greet(t, conn).login().expect("echo x", 200, "x")
		conn.Close()
	}
}

func framed(replies ...proto.Reply) string {
	var wire strings.Builder
	for _, reply := range replies {
		_ = proto.WriteReply(&wire, reply)
	}
	return wire.String()
}

func ok(body string) proto.Reply { return proto.Reply{Status: proto.StatusOK, Body: body} }

func TestServeStream(t *testing.T) {
	for input, want := range map[string]string{
		"echo a\n": framed(ok("welcome\n"), ok("a")),
		"panic\nquit\necho b\n": framed(ok("welcome\n"),
			proto.Reply{Status: 400, Body: "CLI communication error\npanic failed with an internal error.\n"},
			proto.Reply{Status: 500, Body: "Closing CLI connection"}),
	} {
		var out strings.Builder
		if err := newFixture().ServeStream(t.Context(), strings.NewReader(input), &out); err != nil || out.String() != want {
			t.Errorf("%q: got %q, %v", input, out.String(), err)
		}
	}
}

func TestServeStreamStopsWhileReading(t *testing.T) {
	console, daemon := net.Pipe()
	stop := background(t, func(ctx context.Context) {
		if err := newFixture().ServeStream(ctx, daemon, daemon); err != nil {
			t.Error(err)
		}
	})
	greet(t, console)
	stop()
}

func TestRunScript(t *testing.T) {
	var echo strings.Builder
	err := newFixture().RunScript(t.Context(), strings.NewReader("\ufeffecho a\r\n-fail no\r\n\r\necho << E\nb\nE"), &echo)
	want := "BEGIN of -I file processing\n" + framed(ok("welcome\n")) +
		"> echo a\n" + framed(ok("a")) +
		"> -fail no\n" + framed(proto.Reply{Status: 106, Body: "no"}) +
		"> echo << E\n" + framed(ok("b\n")) +
		"END of -I file processing\n"
	if err != nil || echo.String() != want {
		t.Errorf("got %v and\n%s", err, echo.String())
	}

	for script, want := range map[string]string{
		"fail no\necho a\n": "-I file CLI command failed (106)\nno",
		"echo << E\nE \n":   `-I file: here-document has no closing "E", after which not even a space may follow on its line: unexpected EOF`,
		"echo << E\na\n":    `-I file: here-document has no closing "E": unexpected EOF`,
	} {
		f := newFixture()
		if err := f.RunScript(t.Context(), strings.NewReader(script), io.Discard); err == nil || err.Error() != want || f.echoes.Load() != 0 {
			t.Errorf("%q: got %v, with %d commands run", script, err, f.echoes.Load())
		}
	}
}
