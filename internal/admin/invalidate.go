package admin

import (
	"context"
	"errors"
	"slices"

	"cached/cache"
	"cached/cli"
	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/proto"
)

const expressionSyntax = "<field> <operator> <arg> [&& <field> <operator> <arg> ...]"

// An expression has three words, or two if its operator is joined to its argument.
const minWords = 2

func (h *handlers) invalidationCommands() []cli.Command {
	issue := func(kind invalidate.Kind, prefix ...string) handler {
		return func(ctx context.Context, call *cli.Call) error {
			op := invalidate.Op{Kind: kind, FromAdmin: true, Words: slices.Concat(prefix, call.Args)}
			if call.Has("-s") {
				op.Kind = invalidate.TagPurgeSoft
			}
			if err := readFollowUp(call, &op); err != nil {
				return err
			}
			return h.invalidate(ctx, call, op)
		}
	}
	commands := []cli.Command{{
		Name: "ban", Scope: cli.ScopeInvalidate, Syntax: "ban " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, TakesDashes: true,
		Summary: "Stop serving the objects that match an expression.",
		Doc: "The ban is in force when the reply is sent, and covers fetches under way. The fields req.url, req.http.<name>, obj.status " +
			"and obj.http.<name> take == != ~ !~. The fields obj.ttl, obj.age, obj.grace, obj.keep and obj.last_hit take == != < <= > >= " +
			"and a duration. Write a backslash twice. With --hold, matching responses that are fetched within that time are kept only until it ends. " +
			"--refill fetches the removed pages again, after any hold.",
		Run: issue(invalidate.Ban),
	}, {
		Name: "ban.now", Scope: cli.ScopeInvalidate, Syntax: "ban.now [-j] " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, TakesDashes: true, JSONVersion: 2,
		Summary: "Ban, and reply with the number of matches once they are gone.",
		Run:     issue(invalidate.BanNow),
	}, {
		Name: "ban.soft", Scope: cli.ScopeInvalidate, Syntax: "ban.soft [-j] " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, TakesDashes: true, JSONVersion: 2,
		Summary: "Make the matches stale instead of removing them, and count them.",
		Doc:     "Each is served within its grace while one background fetch refreshes it.",
		Run:     issue(invalidate.BanSoft),
	}, {
		Name: "tag.purge", Scope: cli.ScopeInvalidate, Syntax: "tag.purge [-j] [-s] <tag>...", MinArgs: 1, MaxArgs: cli.Unlimited, JSONVersion: 2, Flags: []string{"-s"},
		Summary: "Remove the objects that have any of these exact tags, and count them.",
		Doc:     "-s makes them stale instead. Tags come from the headers in the parameter tag_headers. Put -- before tags that start with a hyphen.",
		Run:     issue(invalidate.TagPurge),
	}, {
		Name: "purge", Scope: cli.ScopeInvalidate, Syntax: "purge " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, TakesDashes: true, Hidden: true,
		Summary: "Varnish 2's name for ban.", Run: issue(invalidate.Ban),
	}}
	for _, name := range []string{"ban.url", "purge.url", "url.purge"} {
		commands = append(commands, cli.Command{
			Name: name, Scope: cli.ScopeInvalidate, Syntax: name + " <regex>", MinArgs: 1, MaxArgs: 1, Hidden: name != "ban.url",
			Summary: "An older way to write ban req.url ~ regex.", Run: issue(invalidate.Ban, "req.url", "~"),
		})
	}
	for i := range commands {
		commands[i] = withFollowUp(commands[i])
		commands[i].NeedsEngine = !slices.ContainsFunc(h.Stores, engine.Store.OnDisk)
	}
	return commands
}

// An outcome is the reply of a command that invalidates and counts.
type outcome struct {
	Objects   int64  `json:"objects"`
	Soft      bool   `json:"soft"`
	Undecided int64  `json:"undecided,omitempty"`
	Note      string `json:"note,omitempty"`
	Refills   int64  `json:"refills,omitempty"`
}

func (o outcome) reply(call *cli.Call) {
	if call.JSON {
		call.Item(o)
		return
	}
	call.Printf("%s %s\n", objects(o.Objects), choose(o.Soft, "made stale", "removed"))
	if o.Note != "" {
		call.Printf("Note: %s\n", o.Note)
	}
}

// invalidate runs a command's invalidation, and replies once it is durable.
func (h *handlers) invalidate(ctx context.Context, call *cli.Call, op invalidate.Op) error {
	count, err := h.engines.Invalidate(ctx, cache.Source{Who: call.Who()}, op)
	switch {
	case errors.Is(err, invalidate.ErrUncounted):
		return cannot("The ban was added, but after %s %v", objects(count.Objects), err)
	case errors.Is(err, engine.ErrStopped):
		return cli.ErrNotRunning
	case errors.Is(err, engine.ErrNotApplied), errors.Is(err, engine.ErrNotDurable):
		return cannot("%v", err)
	case err != nil:
		return rejection(err)
	case op.Kind != invalidate.Ban:
		outcome{count.Objects, op.Kind == invalidate.BanSoft || op.Kind == invalidate.TagPurgeSoft, count.Undecided, count.Note(), count.Refills}.reply(call)
	}
	if op.Refill {
		call.Printf("%s to refill: see refill.list\n", plural(count.Refills, "page"))
	}
	return nil
}

// rejection gives an invalidation that did not parse its status.
func rejection(err error) error {
	if errors.Is(err, invalidate.ErrTooFew) {
		return cli.Errorf(proto.StatusTooFew, "%v\n", err)
	}
	return err
}
