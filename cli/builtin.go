package cli

import (
	"context"
	"strings"
	"time"

	"cached/proto"
)

func builtins() []Command {
	return []Command{{
		Name: "auth", Scope: ScopeRead, Syntax: "auth <response>", MinArgs: 1, MaxArgs: 1,
		Summary: "Log in by answering the greeting's challenge.",
		Doc:     "The response is the SHA-256, in hex, of: the challenge, a newline, the secret file, the challenge, a newline.",
		Run:     auth, beforeLogin: true, TakesDashes: true,
	}, {
		Name: "banner", Scope: ScopeRead, Syntax: "banner",
		Summary: "Show the welcome text again.",
		Run:     banner,
	}, {
		Name: "help", Scope: ScopeRead, Syntax: "help [-j|<command>]", MaxArgs: 1, JSONVersion: 2,
		Summary: "List the commands, or explain one.",
		Doc:     "-d lists the debugging and legacy commands, and -a lists all.",
		Run:     help, beforeLogin: true, TakesDashes: true,
	}, {
		Name: "ping", Scope: ScopeRead, Syntax: "ping [-j] [<timestamp>]", MaxArgs: 1, JSONVersion: 2,
		Summary: "Check that the server answers.",
		Run:     ping, beforeLogin: true,
	}, {
		Name: "quit", Scope: ScopeRead, Syntax: "quit",
		Summary: "End this session.",
		Run:     quit, beforeLogin: true,
	}, {
		Name: "exit", Scope: ScopeRead, Syntax: "exit", Hidden: true,
		Summary: "Another name for quit.",
		Run:     quit, beforeLogin: true,
	}}
}

func banner(_ context.Context, call *Call) error {
	call.Print(call.session.server.config.Banner())
	return nil
}

func ping(_ context.Context, call *Call) error {
	if call.JSON {
		call.Item("PONG")
	} else {
		call.Printf("PONG %d 1.0", time.Now().Unix())
	}
	return nil
}

func quit(context.Context, *Call) error {
	return &Error{proto.StatusClose, "Closing CLI connection"}
}

func help(_ context.Context, call *Call) error {
	var topic string
	if len(call.Args) > 0 {
		topic = call.Args[0]
	}
	switch {
	case strings.HasPrefix(topic, "-") && topic != "-d" && topic != "-a":
		return &Error{proto.StatusUnknown, "Unknown flag\n"}
	case call.JSON:
		listCommandsAsJSON(call)
	case topic == "":
		listCommands(call, func(c *Command) bool { return !c.Hidden })
	case topic == "-d":
		listCommands(call, func(c *Command) bool { return c.Hidden })
	case topic == "-a":
		listCommands(call, func(*Command) bool { return true })
	default:
		return explainCommand(call, topic)
	}
	return nil
}

func listCommands(call *Call, wanted func(*Command) bool) {
	for _, c := range call.session.server.commands {
		if call.session.offers(&c) && wanted(&c) {
			call.Printf("%s\n", c.Syntax)
		}
	}
}

func explainCommand(call *Call, name string) error {
	c := call.session.find(name)
	if c == nil {
		return &Error{proto.StatusUnknown, unknownRequest}
	}
	call.Printf("%s\n%s\n", c.Syntax, c.Summary)
	if c.Doc != "" {
		call.Printf("\n%s\n", strings.TrimRight(c.Doc, "\n"))
	}
	return nil
}

func listCommandsAsJSON(call *Call) {
	type entry struct {
		Request string `json:"request"` // varnishadm aborts unless this key is first
		Syntax  string `json:"syntax"`
		Help    string `json:"help"`
		MinArgs int    `json:"minarg"`
		MaxArgs int    `json:"maxarg"`
		Flags   string `json:"flags"`
		JSON    bool   `json:"json"`
	}
	for _, c := range call.session.server.commands {
		if !call.session.offers(&c) {
			continue
		}
		var flags string
		if c.Hidden {
			flags = "d"
		}
		call.Item(entry{c.Name, c.Syntax, c.Summary, c.MinArgs, c.MaxArgs, flags, c.JSONVersion != 0})
	}
}
