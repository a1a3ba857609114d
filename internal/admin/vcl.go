package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"cached/cli"
	"cached/internal/base/escape"
	"cached/internal/base/textfile"
	"cached/internal/engine"
	"cached/internal/varnish/columns"
	"cached/internal/vcl"
	"cached/internal/vcl/registry"
)

func (h *handlers) vclCommands() []cli.Command {
	const loadDoc = "The state is auto unless given. A load that fails changes nothing, and one that succeeds is not used until vcl.use."
	return []cli.Command{{
		Name: "vcl.load", Scope: cli.ScopeAdmin, Syntax: "vcl.load <configname> <filename> [auto|cold|warm]", MinArgs: 2, MaxArgs: 3,
		Summary: "Compile a VCL file and keep it under a name.",
		Doc:     "A relative file name is looked up in vcl_path. " + loadDoc,
		Run: h.changing(func(_ context.Context, call *cli.Call) error {
			return h.loadVCL(call, func() (*vcl.Source, error) { return h.VCLs.Loader().Load(call.Args[1]) })
		}),
	}, {
		Name: "vcl.inline", Scope: cli.ScopeAdmin, Syntax: "vcl.inline <configname> <quoted_VCLstring> [auto|cold|warm]", MinArgs: 2, MaxArgs: 3, TakesSource: true,
		Summary: "Compile VCL given as an argument and keep it under a name.",
		Doc:     "Quote the text, or send it as a here-document. " + loadDoc,
		Run: h.changing(func(_ context.Context, call *cli.Call) error {
			return h.loadVCL(call, func() (*vcl.Source, error) {
				text, err := io.ReadAll(textfile.NewReader(strings.NewReader(call.Args[1]))) // often the content of a file
				return &vcl.Source{Name: engine.InlineSource, Text: string(text)}, err
			})
		}),
	}, {
		Name: "vcl.use", Scope: cli.ScopeAdmin, Syntax: "vcl.use <configname|label>", MinArgs: 1, MaxArgs: 1,
		Summary: "Switch new requests to a VCL.",
		Doc:     "Running requests finish on the VCL that they started with, and the cache keeps its objects.",
		Run:     h.changing(h.vclUse),
	}, {
		Name: "vcl.deploy", Scope: cli.ScopeAdmin, Syntax: "vcl.deploy [-j] [--check] <filename> [<text> [<include> <text>]...]", MinArgs: 1, MaxArgs: cli.Unlimited, JSONVersion: 2,
		Flags: []string{"-j", "--check"}, TakesSource: true,
		Summary: "Compile a VCL file, switch to it and discard old ones, or change nothing.",
		Doc: "The VCL that was active stays loaded for vcl.rollback. Those that earlier deploys loaded or replaced are discarded, unless they have a label " +
			"or a state other than auto. --check loads the file, runs its vcl_init and discards it. The daemon reads the file unless its text follows, which cacheadm sees to if the file is on its own host.",
		Run: h.changing(h.vclDeploy),
	}, {
		Name: "vcl.reload", Scope: cli.ScopeAdmin, Syntax: "vcl.reload [-j] [<filename>]", MaxArgs: 1, JSONVersion: 2,
		Summary: "Load the active VCL's file again and switch to it, or change nothing.",
		Doc: "The daemon reads the file and its includes, and loads them even if they have not changed. Given a file name, it reads that instead. " +
			"If a label is active, the label moves to the new VCL. The one that was replaced stays loaded for vcl.rollback. " +
			"Those of earlier reloads are discarded, unless they have a label or a state other than auto.",
		Run: h.changing(func(_ context.Context, call *cli.Call) error {
			if slices.Contains(call.Args, "") {
				return badArgument("The file name is empty")
			}
			s, err := h.VCLs.Reload(strings.Join(call.Args, ""))
			return h.reportSwitch(call, s, err)
		}),
	}, {
		Name: "vcl.rollback", Scope: cli.ScopeAdmin, Syntax: "vcl.rollback [-j]", JSONVersion: 2,
		Summary: "Switch back to the VCL that was active before the latest vcl.deploy, vcl.reload or vcl.use.",
		Doc:     "It goes back one step only. Objects that the other VCL has stored stay in the cache.",
		Run: h.changing(func(_ context.Context, call *cli.Call) error {
			s, err := h.VCLs.Rollback()
			return h.reportSwitch(call, s, err)
		}),
	}, {
		Name: "vcl.state", Scope: cli.ScopeAdmin, Syntax: "vcl.state <configname> [auto|cold|warm]", MinArgs: 2, MaxArgs: 2,
		Summary: "Keep a VCL warm, make it cold, or let it cool when unused.",
		Doc:     "A cold VCL probes no backends and cannot be used. In the state auto, a VCL goes cold once it has been unused for vcl_cooldown, and warms up on vcl.use.",
		Run:     h.changing(func(_ context.Context, call *cli.Call) error { return h.VCLs.SetState(call.Args[0], call.Args[1]) }),
	}, {
		Name: "vcl.label", Scope: cli.ScopeAdmin, Syntax: "vcl.label <label> <configname>", MinArgs: 2, MaxArgs: 2,
		Summary: "Point a label at a VCL.",
		Doc:     "Other VCLs hand requests to a label with return (vcl(label)). Moving the label redirects them at once.",
		Run:     h.changing(func(_ context.Context, call *cli.Call) error { return h.VCLs.Label(call.Args[0], call.Args[1]) }),
	}, {
		Name: "vcl.discard", Scope: cli.ScopeAdmin, Syntax: "vcl.discard <name_pattern>...", MinArgs: 1, MaxArgs: cli.Unlimited,
		Summary: "Unload the VCLs and labels that match shell patterns.",
		Doc:     "Nothing is unloaded if one of them is active or still needed. vcl_fini runs when a VCL's last request has ended.",
		Run:     h.changing(func(_ context.Context, call *cli.Call) error { return h.VCLs.Discard(call.Args) }),
	}, {
		Name: "vcl.list", Scope: cli.ScopeRead, Syntax: "vcl.list [-j]", JSONVersion: 2,
		Summary: "List the loaded VCLs and labels.",
		Doc:     "The columns are status, state, temperature, running transactions and name.",
		Run:     h.vclList,
	}, {
		Name: "vcl.show", Scope: cli.ScopeAdmin, Syntax: "vcl.show [-v] [<configname>]", MaxArgs: 2, NeedsEngine: true, Flags: []string{"-v"},
		Summary: "Print the source of a VCL, by default the active one.",
		Doc:     "With -v, also print the files that it includes and the built-in VCL.",
		Run:     h.vclShow,
	}, {
		Name: "vcl.deps", Scope: cli.ScopeRead, Syntax: "vcl.deps [-j]", JSONVersion: 1,
		Summary: "List what each VCL and label depends on.",
		Run:     h.vclDeps,
	}, {
		Name: "vcl.symtab", Scope: cli.ScopeRead, Syntax: "vcl.symtab", Hidden: true,
		Summary: "List the dependencies of each VCL and label in both directions.",
		Run:     h.vclSymtab,
	}, {
		Name: "backend.list", Scope: cli.ScopeRead, Syntax: "backend.list [-j] [-p] [<backend_pattern>]", MaxArgs: 2, JSONVersion: 3, NeedsEngine: true, TakesDashes: true,
		Summary: "List backends and directors with their health.",
		Doc:     "The pattern is a shell pattern for vcl.backend; without a dot it applies to the active VCL. -p adds recent probes and the members of directors.",
		Run:     h.backendList,
	}, {
		Name: "backend.set_health", Scope: cli.ScopeAdmin, Syntax: "backend.set_health <backend_pattern> [auto|healthy|sick]", MinArgs: 2, MaxArgs: 2, NeedsEngine: true,
		Summary: "Declare backends healthy or sick, or leave that to their probes.",
		Run: h.changing(func(_ context.Context, call *cli.Call) error {
			if call.Args[0] == "" {
				return badArgument("The pattern is empty. Write * for all backends")
			}
			err := h.VCLs.Backends().SetHealth(call.Args[0], call.Args[1])
			if err == nil {
				h.Logger.Info("the health of a backend was set", "backend", call.Args[0], "health", call.Args[1], "by", call.Who())
			}
			return err
		}),
	}}
}

func (h *handlers) loadVCL(call *cli.Call, read func() (*vcl.Source, error)) error {
	state := "auto"
	if len(call.Args) > 2 {
		state = call.Args[2]
	}
	warnings, err := h.VCLs.Load(call.Args[0], state, read)
	if err != nil {
		return err
	}
	call.Print(warnings)
	if !h.running() {
		call.Printf("VCL compiled.\n")
	}
	return nil
}

func (h *handlers) vclUse(_ context.Context, call *cli.Call) error {
	changed, err := h.VCLs.Use(call.Args[0])
	if changed {
		call.Printf("VCL '%s' now active", call.Args[0])
		h.Logger.Info("VCL in use", "name", call.Args[0], "by", call.Who())
	}
	return err
}

func (h *handlers) vclDeploy(_ context.Context, call *cli.Call) error {
	file, loader := call.Args[0], h.VCLs.Loader()
	if len(call.Args) > 1 {
		if len(call.Args)%2 != 0 || !path.IsAbs(file) {
			return badArgument("Give one file, or else each absolute file name with its text")
		}
		loader.Given, loader.Path = make(map[string]string), slices.Insert(loader.Path, 0, path.Dir(file))
		for pair := range slices.Chunk(call.Args, 2) {
			loader.Given[pair[0]] = pair[1]
		}
		call.Echo = []string{"vcl.deploy", "-j", file}
	}
	if !call.Has("--check") {
		s, err := h.VCLs.Deploy(loader, file)
		return h.reportSwitch(call, s, err)
	}
	warnings, err := h.VCLs.Check(loader, file)
	call.Item(struct {
		Warnings string `json:"warnings"`
	}{warnings})
	call.Printf("%sVCL compiled.\n", warnings)
	return err
}

func (h *handlers) reportSwitch(call *cli.Call, s registry.Switch, err error) error {
	if err != nil {
		return err
	}
	h.Logger.Info("VCL in use", "name", s.Active, "by", call.Who())
	call.Item(s)
	call.Printf("%sVCL '%s' now active", s.Warnings, s.Active)
	if s.Previous != "" {
		call.Printf(", in place of '%s'", s.Previous)
	}
	if s.Discarded != nil {
		call.Printf("\nDiscarded: %s", strings.Join(s.Discarded, ", "))
	}
	return nil
}

func (h *handlers) vclList(_ context.Context, call *cli.Call) error {
	var rows [][]string
	for _, info := range h.VCLs.List() {
		call.Item(info)
		rows = append(rows, vclRow(info))
	}
	const busy = 3 // the column that is aligned to the right
	tight, width := h.Params.Values().Profile.TightTables, 6
	if tight {
		width = 0
		for _, row := range rows {
			width = max(width, len(row[busy]))
		}
	}
	for _, row := range rows {
		row[busy] = fmt.Sprintf("%*s", width, row[busy])
	}
	call.Print(columns.FormatAs(rows, tight))
	return nil
}

func vclRow(info registry.Info) []string {
	busy := "-"
	if info.Busy != nil {
		busy = fmt.Sprint(*info.Busy)
	}
	row := []string{info.Status, info.State, info.Temperature, busy, info.Name}
	switch label := info.Label; {
	case label != nil && label.Refs > 0:
		return append(row, "->", fmt.Sprintf("%s (%d return(vcl)%s)", label.Name, label.Refs, choose(label.Refs == 1, "", "'s")))
	case label != nil:
		return append(row, "->", label.Name)
	case info.Labels > 0:
		return append(row, "<-", fmt.Sprintf("(%d label%s)", info.Labels, choose(info.Labels == 1, "", "s")))
	}
	return row
}

func (h *handlers) vclShow(_ context.Context, call *cli.Call) error {
	args, name := call.Args, ""
	if len(args) > 1 {
		return badArgument("Too many parameters: '%s'", args[1])
	}
	if len(args) == 1 {
		name = args[0]
	}
	sources, err := h.VCLs.Sources(name)
	if err != nil {
		return err
	}
	if !call.Has("-v") {
		call.Print(sources[0].Text)
		return nil
	}
	for i, source := range sources {
		call.Printf("// VCL.SHOW %d %d %s\n", i, len(source.Text), escape.Line(source.Name))
		call.Print(source.Text)
		call.Print("\n")
	}
	return nil
}

func (h *handlers) vclDeps(_ context.Context, call *cli.Call) error {
	type item struct {
		Name string   `json:"name"`
		Deps []string `json:"deps"`
	}
	var rows [][]string
	for _, info := range h.VCLs.List() {
		switch {
		case info.Discarded():
		case call.JSON:
			call.Item(item{info.Name, info.Uses})
		case len(info.Uses) == 0:
			rows = append(rows, []string{info.Name})
		default:
			for _, used := range info.Uses {
				rows = append(rows, []string{info.Name, used})
			}
		}
	}
	call.Print(columns.Format(rows))
	return nil
}

func (h *handlers) vclSymtab(_ context.Context, call *cli.Call) error {
	section := func(title string, names []string) {
		if len(names) > 0 {
			call.Printf("  %s:\n", title)
		}
		for _, name := range names {
			call.Printf("    %s\n", name)
		}
	}
	for _, info := range h.VCLs.List() {
		switch {
		case info.Discarded():
			continue
		case info.Label != nil:
			call.Printf("Label: %s\n", info.Name)
		default:
			call.Printf("Vcl: %s\n", info.Name)
		}
		section("imports from", info.Uses)
		section("exports to", info.UsedBy)
		if info.Label == nil {
			call.Printf("  symtab:\n")
		}
	}
	return nil
}

func (h *handlers) backendList(_ context.Context, call *cli.Call) error {
	text, isJSON, err := h.VCLs.Backends().List(call.Args, call.JSON, h.Params.Values().Profile.TightTables)
	switch {
	case err != nil:
	case isJSON:
		call.JSON = true // The flag need not come first here, as in -pj.
		call.Item(json.RawMessage(text))
	default:
		call.Print(text)
	}
	return err
}
