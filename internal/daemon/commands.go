package daemon

import (
	"context"
	"os"
	"slices"

	"cached/cli"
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
		Name: "panic.clear", Syntax: "panic.clear [-z]", MaxArgs: 1, TakesDashes: true,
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
	if len(samples) == 0 {
		return badArgument("No counter matches")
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
