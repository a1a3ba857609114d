package cli_test

import (
	"context"
	"io"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"cached/cli"
	"cached/memory"
	"cached/proto"
)

func chargedFixture(budget *memory.Budget) *fixture {
	return newFixture(withoutSecret, func(config *cli.Config) {
		config.Memory, config.Trace = func() *memory.Budget { return budget }, nil
		config.Commands = append(config.Commands, cli.Command{Name: "long", Run: func(_ context.Context, call *cli.Call) error {
			for range 3 << 10 {
				call.Print(strings.Repeat("x", 1<<10))
				runtime.Gosched() // so that all the builders hold a part
			}
			return nil
		}})
	})
}

func TestLongRequestsAndRepliesTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budget := memory.New(16 << 20)
		connect := chargedFixture(budget).servePipes(t)
		var peers sync.WaitGroup
		for range 4 {
			word, a, b := strings.Repeat("y", 1<<20), connect(), connect()
			peers.Go(func() { a.expect("long", proto.StatusOK, strings.Repeat("x", 3<<20)) })
			peers.Go(func() { b.expect("echo "+word, proto.StatusOK, word) })
		}
		peers.Wait()
		synctest.Wait()
		if used := budget.Used(memory.Replies); used != 0 {
			t.Errorf("%d bytes are still charged", used)
		}
	})
}

func TestStalledPeersAreCutForOthers(t *testing.T) {
	for name, request := range map[string]string{"unread replies": "long\n", "unfinished requests": "echo " + strings.Repeat("y", 1<<20)} {
		synctest.Test(t, func(t *testing.T) {
			budget := memory.New(16 << 20)
			connect := chargedFixture(budget).servePipes(t)
			for range 10 {
				p := connect()
				go func() { _, _ = io.WriteString(p, request) }()
			}
			synctest.Wait()
			if used := budget.Used(memory.Replies); used == 0 || used > 9<<20 {
				t.Errorf("%s: %d bytes are charged", name, used)
			}
			began, p := time.Now(), connect()
			if reply := p.ask("ping"); reply.Status != proto.StatusOK || time.Since(began) > 0 {
				t.Errorf("%s: ping got %d after %v", name, reply.Status, time.Since(began))
			}
			p.expect("long", proto.StatusOK, strings.Repeat("x", 3<<20))
		})
	}
}
