package backend

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestCountdownLeavesOutPauses(t *testing.T) {
	const limit, step = 4 * time.Second, 4*time.Second/minSteps + 1
	for name, c := range map[string]struct {
		paused func(step int) bool
		awake  time.Duration
	}{
		"none":             {func(int) bool { return false }, limit},
		"in the first":     {func(n int) bool { return n == 0 }, limit + step},
		"in the last step": {func(n int) bool { return n == minSteps-1 }, limit + limit - (minSteps-1)*step},
		"in every step":    {func(int) bool { return true }, (minSteps + 1) * step},
	} {
		synctest.Test(t, func(t *testing.T) {
			countdown := startCountdown(Timeout{"patience", limit})
			var awake time.Duration
			var err error
			for n := 0; err == nil; n++ {
				awake += time.Until(countdown.due)
				time.Sleep(time.Until(countdown.due))
				if c.paused(n) {
					time.Sleep(time.Hour)
				}
				err = countdown.advance()
			}
			if awake != c.awake || err.Error() != "patience of 4s exceeded" {
				t.Errorf("%s: %v after %v, want %v", name, err, awake, c.awake)
			}
		})
	}
}

func TestReadTimeout(t *testing.T) {
	f, o := newFixture(t), newTCPOrigin(t)
	conn := f.connect(f.start(o.config()))
	timeout := Timeout{"first_byte_timeout", 50 * time.Millisecond}

	must(io.WriteString(o.accept(), "x"))
	conn.SetReadTimeout(timeout)
	time.Sleep(2 * timeout.Limit) // as if the process were stopped
	if _, err := conn.Reader.Read(make([]byte, 1)); err != nil {
		t.Errorf("an answer that came in time: %v", err)
	}

	conn.SetReadTimeout(timeout)
	if err := conn.Reader.Await(); !errors.Is(err, os.ErrDeadlineExceeded) || err.Error() != "first_byte_timeout of 50ms exceeded" {
		t.Errorf("no answer: %v", err)
	}
}

func TestConnectTimeoutIsNamed(t *testing.T) {
	f, config := newFixture(t), newTCPOrigin(t).config()
	config.TLS, config.ConnectTimeout = new(TLS), 20*time.Millisecond // The handshake gets no answer.
	_, err := f.start(config).Connect(t.Context(), Dial{})
	if err == nil || !strings.HasSuffix(err.Error(), "timed out): connect_timeout of 20ms exceeded") {
		t.Errorf("Connect = %v", err)
	}
	f.wantCounters(map[string]uint64{"VBE.boot.web.fail_etimedout": 1})
}

func TestRace(t *testing.T) {
	// An address's port says what it does.
	const silent, refuses, answers = 1, 2, 3
	const timeout = 2 * time.Second
	for _, c := range []struct {
		ports  []uint16
		took   time.Duration
		misses []error
	}{
		{[]uint16{answers, silent}, 0, nil},
		{[]uint16{refuses, answers}, 0, []error{syscall.ECONNREFUSED}},
		{[]uint16{silent, refuses, silent, answers}, 2 * attemptDelay, []error{errOutrun, syscall.ECONNREFUSED, errOutrun}},
		{[]uint16{refuses, silent}, timeout, []error{syscall.ECONNREFUSED, context.DeadlineExceeded}},
		{append(slices.Repeat([]uint16{refuses}, 20), answers), 0, slices.Repeat([]error{syscall.ECONNREFUSED}, 20)},
		{slices.Repeat([]uint16{silent}, maxAddresses), 2*timeout - attemptDelay, slices.Repeat([]error{context.DeadlineExceeded}, 8)},
	} {
		synctest.Test(t, func(t *testing.T) {
			var addrs []*address
			for _, port := range c.ports {
				addrs = append(addrs, &address{AddrPort: netip.AddrPortFrom(netip.IPv6Loopback(), port)})
			}
			r := race{delay: attemptDelay, patience: timeout, dial: func(ctx context.Context, a *address) (net.Conn, error) {
				switch a.Port() {
				case refuses:
					return nil, syscall.ECONNREFUSED
				case silent:
					ctx, cancel := context.WithTimeout(ctx, timeout)
					defer cancel()
					<-ctx.Done()
					return nil, ctx.Err()
				}
				socket, _ := net.Pipe()
				return socket, nil
			}}
			start := time.Now()
			socket, winner := r.run(t.Context(), addrs)
			if want := slices.Index(c.ports, answers); (socket != nil) != (want >= 0) || socket != nil && winner != want {
				t.Errorf("%v: address %d gave %v", c.ports, winner, socket)
			}
			sameErrors := slices.EqualFunc(r.misses, c.misses, func(m miss, err error) bool { return errors.Is(m.err, err) })
			if took := time.Since(start); took != c.took || !sameErrors {
				t.Errorf("%v: %v after %v", c.ports, r.misses, took)
			}
		})
	}
}
