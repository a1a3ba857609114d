package cli_test

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"cached/cli"
	"cached/proto"
)

const token = "a-token"

func withCredential(config *cli.Config) {
	config.Credentials = []cli.Credential{{
		Identity: cli.Identity{Name: "viewer", Scope: cli.ScopeRead},
		Secret:   func() ([]byte, error) { return []byte(token + "\n"), nil },
	}}
}

func TestFailedTokensAreLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(withCredential)
		admit := func(link *cli.Link, token string) (time.Duration, error) {
			began := time.Now()
			bearer, err := f.Admit(t.Context(), link, token)
			if err == nil {
				bearer.Close()
			}
			return time.Since(began), err
		}
		const peer, guesses = "192.0.2.1:1", 100
		known := &cli.Link{Peer: peer}
		if _, err := admit(known, token); err != nil {
			t.Fatal(err)
		}

		var answered atomic.Int64
		var guessers sync.WaitGroup
		for range guesses {
			guessers.Go(func() {
				switch _, err := admit(&cli.Link{Peer: peer}, "a-guess"); {
				case errors.Is(err, cli.ErrUnknownToken):
					answered.Add(1)
				case !errors.Is(err, cli.ErrTooManyFailures):
					t.Errorf("a guess got %v", err)
				}
			})
		}
		synctest.Wait()
		if n := answered.Load(); n != cli.FailedLoginBurst {
			t.Errorf("%d guesses were answered at once", n)
		}
		for name, link := range map[string]*cli.Link{"a link that has shown it": known, "another address": {Peer: "192.0.2.2:1"}} {
			if took, err := admit(link, token); took > 0 || err != nil {
				t.Errorf("the token on %s: %v after %v", name, err, took)
			}
		}
		if took, err := admit(&cli.Link{Peer: peer}, token); took == 0 || took > cli.MaxLoginDelay || err != nil {
			t.Errorf("the token on a new link: %v after %v", err, took)
		}
		guessers.Wait()
		if n := answered.Load(); n > cli.FailedLoginBurst+int64(cli.MaxLoginDelay/cli.FailedLoginInterval) {
			t.Errorf("%d guesses were answered in all", n)
		}
		if log := f.log.String(); strings.Contains(log, "a-guess") || strings.Contains(log, token) {
			t.Errorf("the log has a token: %s", log)
		}
	})
}

func TestCommandWithoutAScopeNeedsAdmin(t *testing.T) {
	p := dial(t, newFixture(withCredential).serve(t))
	p.expect("auth "+p.digest(token+"\n"), proto.StatusOK, "welcome\n")
	p.expect("echo a", proto.StatusAuth, "Not allowed: echo needs the scope admin, and the credential viewer has read.\n")
	if help := p.ask("help").Body; strings.Contains(help, "echo") {
		t.Errorf("help offers it: %s", help)
	}
	p.expect("auth "+p.digest(secret), proto.StatusOK, "welcome\n")
	p.expect("echo a", proto.StatusOK, "a")
}
