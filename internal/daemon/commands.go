package daemon

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"cached/cli"
	"cached/internal/cluster"
	"cached/proto"
)

// commands returns the admin command table.
func (d *Daemon) commands() []cli.Command {
	return slices.Concat(d.processCommands(), d.paramCommands(), d.publishing(d.vclCommands()),
		d.invalidationCommands(), d.inspectionCommands(), d.clusterCommands(), d.debugCommands())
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
		Summary: "Start the cache with the active VCL.",
		Doc:     "It starts empty, or with the objects of its disk store.",
		Run:     func(context.Context, *cli.Call) error { return d.start() },
	}, {
		Name: "stop", Syntax: "stop",
		Summary: "Stop the cache, and leave the admin port open.",
		Doc:     "Requests under way get a moment to finish. Objects and bans are lost unless there is a disk store; VCLs, parameters and listening addresses are kept.",
		Run:     func(context.Context, *cli.Call) error { return d.stop(stopTimeout) },
	}, {
		Name: "pid", Syntax: "pid [-j]", JSONVersion: 2,
		Summary: "Show the process id.",
		Doc:     "One process is both master and worker.",
		Run:     d.pid,
	}, {
		Name: "storage.list", Syntax: "storage.list [-j]", JSONVersion: 2,
		Summary: "List the stores.",
		Doc:     "For a disk store, -j adds the directory, the size and, while the cache runs, the bytes and objects in it.",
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
		Name      string `json:"name"`
		Storage   string `json:"storage"`
		Directory string `json:"directory,omitempty"`
		Size      int64  `json:"size,omitempty"`
		Used      *int64 `json:"used,omitempty"`
		Objects   *int64 `json:"objects,omitempty"`
	}
	if !call.JSON {
		call.Printf("Storage devices:\n")
	}
	for _, store := range d.config.Stores {
		if !call.JSON {
			call.Printf("\tstorage.%s = %s\n", store.Name, store.Kind)
			continue
		}
		row := item{Name: store.Name, Storage: store.Kind}
		if store.OnDisk() {
			row.Directory, row.Size = store.Dir, store.Size
			if c := d.child.Load(); c != nil {
				s := c.tier.Stats()
				row.Used, row.Objects = &s.Used, &s.Records
			}
		}
		call.Item(row)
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
ban expressions and helps to choose among the commands that remove objects. With a [disk store](storage.md), those reply
once the invalidation is durable, and work while the cache is stopped too.
`

// Commands describes the admin commands of a daemon in a cluster, sorted by name.
// They cannot be run.
func Commands() []cli.Command {
	d := &Daemon{config: Config{Cluster: cluster.Config{URLs: []string{"localhost"}}}}
	return cli.NewServer(cli.Config{Commands: d.commands()}).Commands()
}

// CommandReference returns the manual's page on admin commands, in Markdown.
func CommandReference() string {
	var page strings.Builder
	page.WriteString(commandsIntro)
	for _, command := range Commands() {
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
