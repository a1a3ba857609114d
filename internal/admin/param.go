package admin

import (
	"context"
	"errors"
	"slices"

	"cached/cli"
	"cached/internal/param"
	"cached/proto"
)

func (h *handlers) paramCommands() []cli.Command {
	return []cli.Command{{
		Name: "param.show", Syntax: "param.show [-l|-j] [<param>|changed]", MaxArgs: 2, JSONVersion: 2, Flags: []string{"-l"},
		Summary: "Show parameters and their values.",
		Doc:     "A name, or -l, adds bounds and descriptions. The word changed leaves out those that have their default.",
		Run:     h.paramShow,
	}, {
		Name: "param.set", Syntax: "param.set [-j] <param> <value>", MinArgs: 2, MaxArgs: 2, JSONVersion: 2, TakesDashes: true,
		Summary: "Change a parameter.",
		Run: func(_ context.Context, call *cli.Call) error {
			call.Echo = call.Echo[:len(call.Echo)-1] // as in Varnish
			return h.reportChange(call, h.Params.Set(call.Args[0], call.Args[1]))
		},
	}, {
		Name: "param.reset", Syntax: "param.reset [-j] <param>", MinArgs: 1, MaxArgs: 1, JSONVersion: 2,
		Summary: "Give a parameter its default value.",
		Run: func(_ context.Context, call *cli.Call) error {
			return h.reportChange(call, h.Params.Reset(call.Args[0]))
		},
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
