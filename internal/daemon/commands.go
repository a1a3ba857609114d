package daemon

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"cached/cli"
	"cached/internal/stats"
	"cached/proto"
)

// commands returns the admin command table.
func (d *Daemon) commands() []cli.Command {
	return slices.Concat(d.processCommands(), d.paramCommands(), d.publishing(d.vclCommands()), d.invalidationCommands(), d.debugCommands())
}

func badArgument(format string, args ...any) error {
	return cli.Errorf(proto.StatusBadArgument, format, args...)
}

func cannot(format string, args ...any) error {
	return cli.Errorf(proto.StatusCannot, format, args...)
}

// onChild adapts a command that works on the started cache. The server has
// checked that there is one, but another connection may have stopped it since.
func (d *Daemon) onChild(run func(*child, context.Context, *cli.Call) error) func(context.Context, *cli.Call) error {
	return func(ctx context.Context, call *cli.Call) error {
		c := d.child.Load()
		if c == nil {
			return errStopped()
		}
		return run(c, ctx, call)
	}
}

func (d *Daemon) processCommands() []cli.Command {
	return []cli.Command{{
		Name: "status", Syntax: "status [-j]", JSONVersion: 2,
		Summary: "Say whether the cache is running or stopped.",
		Run:     d.status,
	}, {
		Name: "start", Syntax: "start",
		Summary: "Start the cache, empty, with the active VCL.",
		Run:     func(context.Context, *cli.Call) error { return d.start() },
	}, {
		Name: "stop", Syntax: "stop",
		Summary: "Stop the cache, and leave the admin port open.",
		Doc:     "Requests under way get a moment to finish. Objects and bans are lost; VCLs, parameters and listening addresses are kept.",
		Run:     func(context.Context, *cli.Call) error { return d.stop(stopTimeout) },
	}, {
		Name: "pid", Syntax: "pid [-j]", JSONVersion: 2,
		Summary: "Show the process id.",
		Doc:     "One process is both master and worker.",
		Run:     d.pid,
	}, {
		Name: "storage.list", Syntax: "storage.list [-j]", JSONVersion: 2,
		Summary: "List the stores.",
		Run:     d.storageList,
	}, {
		Name: "stats", Syntax: "stats [-j] [<glob>...]", MaxArgs: cli.Unlimited, JSONVersion: 2,
		Summary: "Show counters, under the names that varnishstat uses.",
		Doc:     "A glob such as MAIN.bans* or cache_hit selects counters; one that starts with ^ excludes them.",
		Run:     d.statsList,
	}, {
		Name: "panic.show", Syntax: "panic.show [-j]", JSONVersion: 2,
		Summary: "Show the last panic, if there was one.",
		Doc:     "A panic is a bug in cached. It ends one request or command, and the daemon carries on.",
		Run:     d.panicShow,
	}, {
		Name: "panic.clear", Syntax: "panic.clear [-z]", MaxArgs: 1,
		Summary: "Forget the last panic.",
		Doc:     "-z also zeroes the counter MGT.child_panic.",
		Run:     d.panicClear,
	}}
}

func (d *Daemon) status(_ context.Context, call *cli.Call) error {
	state := "stopped"
	if d.running() {
		state = "running"
	}
	if call.JSON {
		call.Item(state)
	} else {
		call.Printf("Child in state %s", state)
	}
	return nil
}

func (d *Daemon) pid(_ context.Context, call *cli.Call) error {
	pids := struct {
		Master int `json:"master"`
		Worker int `json:"worker,omitempty"`
	}{Master: os.Getpid()}
	if d.running() {
		pids.Worker = pids.Master
	}
	switch {
	case call.JSON:
		call.Item(pids)
	case pids.Worker == 0:
		call.Printf("Master: %10d\n", pids.Master)
	default:
		call.Printf("Master: %10d\nWorker: %10d\n", pids.Master, pids.Worker)
	}
	return nil
}

func (d *Daemon) storageList(_ context.Context, call *cli.Call) error {
	type item struct {
		Name    string `json:"name"`
		Storage string `json:"storage"`
	}
	if !call.JSON {
		call.Printf("Storage devices:\n")
	}
	for _, store := range d.config.Stores {
		if call.JSON {
			call.Item(item{store.Name, store.Kind})
		} else {
			call.Printf("\tstorage.%s = %s\n", store.Name, store.Kind)
		}
	}
	return nil
}

func (d *Daemon) statsList(_ context.Context, call *cli.Call) error {
	samples, err := d.stats.Snapshot(call.Args...)
	if err != nil {
		return err
	}
	if call.JSON {
		type counter struct {
			Value       uint64 `json:"value"`
			Type        string `json:"type"`
			Description string `json:"description"`
		}
		counters := make(map[string]counter, len(samples))
		for _, s := range samples {
			counters[s.Name] = counter{s.Value, s.Def.Type.String(), s.Def.Description()}
		}
		call.Item(counters)
		return nil
	}
	width := 0
	for _, s := range samples {
		width = max(width, len(s.Name))
	}
	for _, s := range samples {
		call.Printf("%-*s %12d  %s\n", width, s.Name, s.Value, s.Def.Description())
	}
	return nil
}

// recordPanic keeps the report of a recovered panic for panic.show.
func (d *Daemon) recordPanic(report string) {
	d.logger.Error("panic", "report", report)
	d.management.Inc(stats.MGTChildPanic)
	d.lastPanic.Store(new(fmt.Sprintf("Panic at: %s\n%s", time.Now().UTC().Format(http.TimeFormat), report)))
}

func (d *Daemon) panicShow(_ context.Context, call *cli.Call) error {
	switch report := d.lastPanic.Load(); {
	case report == nil:
		return cannot("Child has not panicked or panic has been cleared")
	case call.JSON:
		call.Item(*report)
	default:
		call.Printf("%s\n", *report)
	}
	return nil
}

func (d *Daemon) panicClear(_ context.Context, call *cli.Call) error {
	zero := len(call.Args) > 0
	if zero && call.Args[0] != "-z" {
		return badArgument("Unknown parameter \"%s\".", call.Args[0])
	}
	if zero {
		d.management.Set(stats.MGTChildPanic, 0)
	}
	if d.lastPanic.Swap(nil) == nil && !zero {
		return cannot("No panic to clear")
	}
	return nil
}

// debugCommands are the ones that varnishtest depends on.
func (d *Daemon) debugCommands() []cli.Command {
	return []cli.Command{{
		Name: "debug.listen_address", Syntax: "debug.listen_address", Hidden: true, NeedsChild: true,
		Summary: "List the name, address and port of each listener.",
		Run:     d.listenAddresses,
	}, {
		Name: "debug.xid", Syntax: "debug.xid <xid> [<chunk>]", MinArgs: 1, MaxArgs: 2, Hidden: true, NeedsChild: true,
		Summary: "Number transactions in order from now on, starting after xid.",
		Run:     d.onChild((*child).debugXID),
	}, {
		Name: "debug.srandom", Syntax: "debug.srandom [<seed>]", MaxArgs: 1, Hidden: true, NeedsChild: true,
		Summary: "Make std.random and the random director repeatable.",
		Run: func(_ context.Context, call *cli.Call) error {
			seed, err := optionalNumber(call.Args, 1)
			if err == nil {
				d.server.Random.Seed(seed)
			}
			return err
		},
	}}
}

func optionalNumber(args []string, fallback uint32) (uint32, error) {
	if len(args) == 0 {
		return fallback, nil
	}
	n, err := strconv.ParseUint(args[0], 0, 32)
	if err != nil {
		return 0, badArgument("Not a number (%s)", args[0])
	}
	return uint32(n), nil
}

func (d *Daemon) listenAddresses(_ context.Context, call *cli.Call) error {
	for _, l := range d.listeners {
		call.Printf("%s %s\n", l.Name, spacedAddress(l.Addr()))
	}
	return nil
}

func (c *child) debugXID(_ context.Context, call *cli.Call) error {
	last, err := optionalNumber(call.Args, 0)
	if err != nil {
		return err
	}
	c.xids.SetNext(last + 1)
	call.Printf("XID is %d chunk 1", last)
	return nil
}

const commandsIntro = `# Admin commands

<!-- Generated from the command table: go test ./internal/daemon -update -->

Send these with [cacheadm](cacheadm.md), varnishadm or any other client of the [admin protocol](protocol.md).
With ` + "`-j`" + ` as the first argument, a command that shows it replies in JSON. [Invalidation](invalidation.md) explains
ban expressions and helps to choose among the commands that remove objects.
`

// CommandReference returns the manual's page on admin commands, in Markdown.
func CommandReference() string {
	var page strings.Builder
	page.WriteString(commandsIntro)
	for _, command := range cli.NewServer(cli.Config{Commands: new(Daemon).commands()}).Commands() {
		fmt.Fprintf(&page, "\n## %s\n\n    %s\n\n%s", command.Name, command.Syntax, command.Summary)
		if command.Doc != "" {
			page.WriteString(" " + command.Doc)
		}
		if command.NeedsChild {
			page.WriteString(" The cache must be running.")
		}
		page.WriteString("\n")
	}
	return page.String()
}
