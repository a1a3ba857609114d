package cli_test

import (
	"fmt"
	"io/fs"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"cached/cli"
	"cached/proto"
)

func TestLogin(t *testing.T) {
	f := newFixture()
	address := f.serve(t)
	p, other := dial(t, address), dial(t, address)
	if p.greeting.Status != 107 || !regexp.MustCompile(`^[a-z]{32}\n\nAuthentication required\.\n$`).MatchString(p.greeting.Body) {
		t.Errorf("greeting %v", p.greeting)
	}
	p.expect("help", 200, "auth <response>\nhelp [-j|<command>]\nping [-j] [<timestamp>]\nquit\n")
	p.expect(`"auth" "`+strings.ToUpper(p.digest(secret))+`"`, 200, "welcome\n")
	p.expect("echo x", 200, "x")

	other.expect("auth "+p.digest(secret), 500, "") // a replay
	other.expectClosed()
	p.expect("auth 0123456789", 500, "")
	p.expectClosed()

	if got, want := f.trace.String(), "Rd echo x\nWr 200 1 x\n"; got != want {
		t.Errorf("trace %q, want %q", got, want)
	}
	log := f.log.String()
	if strings.Count(log, "authentication failed") != 2 || !strings.Contains(log, p.LocalAddr().String()) {
		t.Errorf("failures are not logged: %s", log)
	}
	for _, hidden := range []string{"s3cret", p.digest(secret), "0123456789"} {
		if strings.Contains(log, hidden) {
			t.Errorf("the log shows %q: %s", hidden, log)
		}
	}
}

func TestAnyFailureBeforeLoginCloses(t *testing.T) {
	f := newFixture()
	address := f.serve(t)
	for line, want := range map[string]proto.Status{
		"echo x": 101, "banner": 101, "help echo": 101, "auth": 104, `ping \q`: 100, "ping << E": 105,
		"ping " + strings.Repeat("x", 100_000): 101,
	} {
		p := dial(t, address)
		if got := p.ask(line + "\nping").Status; got != want {
			t.Errorf("%.20q: got %d, want %d", line, got, want)
		}
		p.expectClosed()
	}
	if f.echoes.Load() != 0 || f.trace.String() != "" {
		t.Errorf("a stranger ran %d commands and traced %q", f.echoes.Load(), f.trace.String())
	}
}

func TestNewlineHint(t *testing.T) {
	for guess, hint := range map[string]string{"s3cret": "secret lacks the final", "s3cret\n\n": "secret has a final", "other": ""} {
		f := newFixture()
		p := dial(t, f.serve(t))
		p.expect("auth "+p.digest(guess), 500, "")
		p.expectClosed()
		if log := f.log.String(); !strings.Contains(log, hint) || strings.Contains(log, "hint") != (hint != "") {
			t.Errorf("%q: %s", guess, log)
		}
	}
}

func TestSecretIsReadAtEachLogin(t *testing.T) {
	var gone atomic.Bool
	address := newFixture(func(config *cli.Config) {
		config.Secret = func() ([]byte, error) {
			if gone.Load() {
				return nil, &fs.PathError{Op: "open", Path: "/private/place", Err: syscall.ENOENT}
			}
			return []byte(secret), nil
		}
	}).serve(t)
	dial(t, address).login()
	gone.Store(true)
	dial(t, address).expect("auth x", 300, "Cannot open secret file (no such file or directory)\n")
}

func TestNoSecret(t *testing.T) {
	p := dial(t, newFixture(withoutSecret).serve(t))
	if want := (proto.Reply{Status: 200, Body: "welcome\n"}); p.greeting != want {
		t.Errorf("greeting %v", p.greeting)
	}
	p.expect("auth x", 300, "Secret file not configured\n")
	p.expect("echo x", 200, "x")
}

func TestLoginDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		connect := newFixture().servePipes(t)
		stranger, member := connect(), connect().login()
		start := time.Now()
		time.Sleep(cli.LoginTimeout - time.Second)
		stranger.ask("ping") // activity buys no time
		stranger.expectClosed()
		if waited := time.Since(start); waited != cli.LoginTimeout {
			t.Errorf("closed after %v", waited)
		}
		time.Sleep(3 * cli.LoginTimeout)
		member.expect("echo x", 200, "x")
	})
}

func TestFailedLoginsArePaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		connect := newFixture().servePipes(t)
		expectWait := func(what string, want time.Duration, do func()) {
			start := time.Now()
			if do(); time.Since(start) != want {
				t.Errorf("%s took %v, want %v", what, time.Since(start), want)
			}
		}
		guessAtOnce := func(n int) func() {
			return func() {
				peers := make([]*peer, n)
				for i := range peers {
					peers[i] = connect()
					peers[i].write("auth guess\n")
				}
				for _, p := range peers {
					p.read()
				}
			}
		}
		expectWait("many good logins", 0, func() {
			for range 3 * cli.FailedLoginBurst {
				connect().login()
			}
		})
		expectWait("a burst", 0, guessAtOnce(cli.FailedLoginBurst))
		expectWait("further guesses", 20*cli.FailedLoginInterval, guessAtOnce(20))
		expectWait("a good login among them", cli.FailedLoginInterval, func() { connect().login() })
		time.Sleep(cli.FailedLoginBurst * cli.FailedLoginInterval)
		expectWait("a later burst", 0, guessAtOnce(cli.FailedLoginBurst))
	})
}

func TestFailuresLockNobodyOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture()
		l := f.listenOnPipes(t)
		const attempts = 500
		for i := range attempts {
			l.connect(t, fmt.Sprintf("2001:db8::%x", i)).write("auth guess\n")
		}
		synctest.Wait()
		for host, limit := range map[string]time.Duration{"2001:db8::1": cli.MaxLoginDelay, "2001:db8:1::1": 0, "192.0.2.1": 0} {
			start := time.Now()
			l.connect(t, host).login()
			if waited := time.Since(start); waited > limit || (waited == 0) != (limit == 0) {
				t.Errorf("%s waited %v", host, waited)
			}
		}

		l.connect(t, "192.0.2.1").expect("auth guess", 500, "")
		log := f.log.String()
		logged := strings.Count(log, "authentication failed")
		if omitted := fmt.Sprintf("omitted=%d\n", attempts+1-logged); logged > attempts/2 || !strings.HasSuffix(log, omitted) {
			t.Errorf("%d records, of which the last does not end in %q", logged, omitted)
		}
	})
}

func TestLoginsStayOutOfEveryRecord(t *testing.T) { synctest.Test(t, testLoginsStayOutOfEveryRecord) }

func testLoginsStayOutOfEveryRecord(t *testing.T) {
	const response = "0123abcd"
	for _, adjust := range []func(*cli.Config){func(*cli.Config) {}, withoutSecret} {
		f := newFixture(adjust)
		connect := f.servePipes(t)
		var echo strings.Builder
		for _, line := range []string{
			"auth X", `"auth" "X"`, "- auth X", "AUTH X", `\x61uth X`, "auth X X", `auth "X`, "auth -j X", "authX", "auth << E\nX\nE",
		} {
			line = strings.ReplaceAll(line, "X", response)
			stranger, member := connect(), connect()
			if member.greeting.Status == proto.StatusAuth {
				member.login()
			}
			stranger.ask(line)
			member.ask(line)
			if err := newFixture(adjust).RunScript(t.Context(), strings.NewReader(line), &echo); err != nil {
				echo.WriteString(err.Error())
			}
		}
		if records := f.log.String() + f.trace.String() + echo.String(); strings.Contains(records, response) {
			t.Errorf("a response was recorded:\n%s", records)
		}
	}
}
