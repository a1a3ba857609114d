package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"cached/cli"
	"cached/internal/engine"
	"cached/internal/observe/stats"
	"cached/internal/param"
	"cached/proto"
)

// commands returns the admin command table.
func (h *handlers) commands() []cli.Command {
	return slices.Concat(h.processCommands(), h.paramCommands(), h.publishing(h.vclCommands()),
		h.invalidationCommands(), h.followUpCommands(), h.auditCommands(),
		h.inspectionCommands(), h.explainCommands(), h.logCommands(), h.clusterCommands(), h.tlsCommands(), h.debugCommands())
}

func badArgument(format string, args ...any) error {
	return cli.Errorf(proto.StatusBadArgument, format, args...)
}

func cannot(format string, args ...any) error {
	return cli.Errorf(proto.StatusCannot, format, args...)
}

// A handler runs a command.
type handler = func(context.Context, *cli.Call) error

// onEngine adapts a command that works on the running engine. The server has
// checked that there is one, but another connection may have stopped it since.
func (h *handlers) onEngine(run func(context.Context, *engine.Engine, *cli.Call) error) handler {
	return func(ctx context.Context, call *cli.Call) error {
		e := h.engines.Running()
		if e == nil {
			return cli.ErrNotRunning
		}
		return run(ctx, e, call)
	}
}

// asCannot gives an error, unless it is nil, the status 300.
func asCannot(err error) error {
	if err == nil {
		return nil
	}
	return cannot("%v", err)
}

func (h *handlers) processCommands() []cli.Command {
	return []cli.Command{{
		Name: "status", Scope: cli.ScopeRead, Syntax: "status [-j]", JSONVersion: 2,
		Summary: "Say whether the cache is running or stopped.",
		Run:     h.status,
	}, {
		Name: "start", Scope: cli.ScopeAdmin, Syntax: "start",
		Summary: "Start the cache with the active VCL.",
		Doc:     "It starts empty, or with the objects of its disk store.",
		Run:     h.changing(func(context.Context, *cli.Call) error { return asCannot(h.engines.Start()) }),
	}, {
		Name: "stop", Scope: cli.ScopeAdmin, Syntax: "stop",
		Summary: "Stop the cache, and leave the admin port open.",
		Doc:     "Requests under way get a moment to finish. Objects and bans are lost unless there is a disk store; VCLs, parameters and listening addresses are kept.",
		Run:     h.changing(func(context.Context, *cli.Call) error { return asCannot(h.engines.Stop(engine.StopTimeout)) }),
	}, h.upgradeCommand(), {
		Name: "pid", Scope: cli.ScopeRead, Syntax: "pid [-j]", JSONVersion: 2,
		Summary: "Show the process id.",
		Doc:     "One process is both master and worker. After an upgrade, the master is the first one if that has to stay.",
		Run:     h.pid,
	}, {
		Name: "storage.list", Scope: cli.ScopeRead, Syntax: "storage.list [-j]", JSONVersion: 2,
		Summary: "List the stores.",
		Doc:     "For a disk store, -j adds the directory, the size and, while the cache runs, the bytes and objects in it.",
		Run:     h.storageList,
	}, {
		Name: "stats", Scope: cli.ScopeRead, Syntax: "stats [-j] [<glob>...]", MaxArgs: cli.Unlimited, JSONVersion: 2,
		Summary: "Show counters, under the names that varnishstat uses.",
		Doc:     "A glob such as MAIN.bans* or cache_hit selects counters; one that starts with ^ excludes them.",
		Run:     h.statsList,
	}, {
		Name: "panic.show", Scope: cli.ScopeAdmin, Syntax: "panic.show [-j]", JSONVersion: 2,
		Summary: "Show the last panic, if there was one.",
		Doc:     "A panic is a bug in cached. It ends one request or command, or empties the cache if it was in background work, and the daemon carries on.",
		Run:     h.panicShow,
	}, {
		Name: "panic.clear", Scope: cli.ScopeAdmin, Syntax: "panic.clear [-z]", MaxArgs: 1, TakesDashes: true,
		Summary: "Forget the last panic.",
		Doc:     "-z also zeroes the counter MGT.child_panic.",
		Run:     h.panicClear,
	}}
}

func (h *handlers) status(_ context.Context, call *cli.Call) error {
	state := "stopped"
	if h.running() {
		state = "running"
	}
	if call.JSON {
		call.Item(state)
	} else {
		call.Printf("Child in state %s", state)
	}
	return nil
}

func (h *handlers) pid(_ context.Context, call *cli.Call) error {
	pids := struct {
		Master int `json:"master"`
		Worker int `json:"worker,omitempty"`
	}{Master: h.process.Master}
	if h.running() {
		pids.Worker = os.Getpid()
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

func (h *handlers) storageList(_ context.Context, call *cli.Call) error {
	type item struct {
		Name      string `json:"name"`
		Storage   string `json:"storage"`
		Directory string `json:"directory,omitempty"`
		Size      int64  `json:"size,omitempty"`
		Used      *int64 `json:"used,omitempty"`
		Objects   *int64 `json:"objects,omitempty"`
	}
	call.Print("Storage devices:\n")
	for _, store := range h.Stores {
		if !call.JSON {
			call.Printf("\tstorage.%s = %s\n", store.Name, store.Kind)
			continue
		}
		row := item{Name: store.Name, Storage: store.Kind}
		if store.OnDisk() {
			row.Directory, row.Size = store.Dir, store.Size
			if e := h.engines.Running(); e != nil {
				s := e.DiskStats(store.Name)
				row.Used, row.Objects = &s.Used, &s.Records
			}
		}
		call.Item(row)
	}
	return nil
}

func (h *handlers) statsList(_ context.Context, call *cli.Call) error {
	samples, err := h.Stats.Snapshot(call.Args...)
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

func (h *handlers) panicShow(_ context.Context, call *cli.Call) error {
	switch report := h.LastPanic.Load(); {
	case report == nil:
		return cannot("Child has not panicked or panic has been cleared")
	case call.JSON:
		call.Item(*report)
	default:
		call.Printf("%s\n", *report)
	}
	return nil
}

func (h *handlers) panicClear(_ context.Context, call *cli.Call) error {
	zero := len(call.Args) > 0
	if zero && call.Args[0] != "-z" {
		return badArgument("Unknown parameter \"%s\".", call.Args[0])
	}
	if zero {
		h.Management.Set(stats.MGTChildPanic, 0)
	}
	if h.LastPanic.Swap(nil) == nil && !zero {
		return cannot("No panic to clear")
	}
	return nil
}

// epoch writes a time as seconds, to the microsecond.
func epoch(t time.Time) json.Number {
	return json.Number(fmt.Sprintf("%d.%06d", t.Unix(), t.Nanosecond()/1000))
}

func choose(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func plural(n int64, noun string) string {
	return fmt.Sprintf("%d %s%s", n, noun, choose(n == 1, "", "s"))
}

func objects(n int64) string { return plural(n, "object") }

// orEmpty has a list without members encode as [] rather than null.
func orEmpty(list []string) []string {
	if list == nil {
		return []string{}
	}
	return list
}

func (h *handlers) paramCommands() []cli.Command {
	return []cli.Command{{
		Name: "param.show", Scope: cli.ScopeRead, Syntax: "param.show [-l|-j] [<param>|changed]", MaxArgs: 2, JSONVersion: 2, Flags: []string{"-l"},
		Summary: "Show parameters and their values.",
		Doc:     "A name, or -l, adds bounds and descriptions. The word changed leaves out those that have their default.",
		Run:     h.paramShow,
	}, {
		Name: "param.set", Scope: cli.ScopeAdmin, Syntax: "param.set [-j] <param> <value>", MinArgs: 2, MaxArgs: 2, JSONVersion: 2, TakesDashes: true,
		Summary: "Change a parameter.",
		Run: h.changing(func(_ context.Context, call *cli.Call) error {
			call.Echo = call.Echo[:len(call.Echo)-1] // as in Varnish
			return h.reportChange(call, h.Params.Set(call.Args[0], call.Args[1]))
		}),
	}, {
		Name: "param.reset", Scope: cli.ScopeAdmin, Syntax: "param.reset [-j] <param>", MinArgs: 1, MaxArgs: 1, JSONVersion: 2,
		Summary: "Give a parameter its default value.",
		Run: h.changing(func(_ context.Context, call *cli.Call) error {
			return h.reportChange(call, h.Params.Reset(call.Args[0]))
		}),
	}}
}

func (h *handlers) paramShow(_ context.Context, call *cli.Call) error {
	long, changedOnly := call.Has("-l"), slices.Contains(call.Args, "changed")
	names := slices.DeleteFunc(slices.Clone(call.Args), func(arg string) bool { return arg == "changed" })
	var list []param.Info
	switch {
	case long && call.JSON:
		return badArgument("-l not permitted with param.show -j")
	case len(names) > 1:
		return cli.Errorf(proto.StatusTooMany, "Too many parameters")
	case len(names) == 1:
		info, err := h.Params.Describe(names[0])
		if err != nil {
			return err
		}
		list, long = []param.Info{info}, true
	default:
		list = h.Params.All()
	}
	for _, info := range slices.DeleteFunc(list, func(info param.Info) bool { return changedOnly && !info.Changed() }) {
		switch {
		case call.JSON:
			call.Item(info)
		case long:
			call.Print(info.Long())
		default:
			call.Print(info.Short())
		}
	}
	return nil
}

// reportChange answers param.set or param.reset, whose outcome is err.
func (h *handlers) reportChange(call *cli.Call, err error) error {
	if _, protected := errors.AsType[*param.ProtectedError](err); protected {
		return cli.Errorf(proto.StatusAuth, "%v", err)
	}
	if err != nil {
		return err
	}
	info, err := h.Params.Describe(call.Args[0])
	h.NoteIfInert(info) // not in the reply, which clients expect to be empty
	if call.JSON {
		call.Item(info)
	} else {
		call.Print(info.Delay(h.running()))
	}
	return err
}
