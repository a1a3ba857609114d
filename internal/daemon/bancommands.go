package daemon

import (
	"context"
	"slices"
	"strings"

	"cached/ban"
	"cached/cache"
	"cached/cli"
	"cached/internal/wire/header"
	"cached/proto"
)

const expressionSyntax = "<field> <operator> <arg> [&& <field> <operator> <arg> ...]"

// An expression has three words, or two if its operator is joined to its argument.
const minWords = 2

func (d *Daemon) invalidationCommands() []cli.Command {
	addBan, addURLBan := d.invalidating((*child).ban), d.invalidating((*child).banURL)
	commands := []cli.Command{{
		Name: "ban", Syntax: "ban " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, TakesDashes: true,
		Summary: "Stop serving the objects that match an expression.",
		Doc: "The ban is in force when the reply is sent, and covers fetches under way. The fields req.url, req.http.<name>, obj.status " +
			"and obj.http.<name> take == != ~ !~. The fields obj.ttl, obj.age, obj.grace, obj.keep and obj.last_hit take == != < <= > >= " +
			"and a duration. Write a backslash twice.",
		Run: addBan,
	}, {
		Name: "ban.now", Syntax: "ban.now [-j] " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, TakesDashes: true, JSONVersion: 2,
		Summary: "Ban, and reply with the number of matches once they are gone.",
		Run:     d.invalidating(func(c *child, ctx context.Context, call *cli.Call) error { return c.banNow(ctx, call, false) }),
	}, {
		Name: "ban.soft", Syntax: "ban.soft [-j] " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, TakesDashes: true, JSONVersion: 2,
		Summary: "Make the matches stale instead of removing them, and count them.",
		Doc:     "Each is served within its grace while one background fetch refreshes it.",
		Run:     d.invalidating(func(c *child, ctx context.Context, call *cli.Call) error { return c.banNow(ctx, call, true) }),
	}, {
		Name: "tag.purge", Syntax: "tag.purge [-j] [-s] <tag>...", MinArgs: 1, MaxArgs: cli.Unlimited, JSONVersion: 2, Flags: []string{"-s"},
		Summary: "Remove the objects that have any of these exact tags, and count them.",
		Doc:     "-s makes them stale instead. Tags come from the headers in the parameter tag_headers. Put -- before tags that start with a hyphen.",
		Run:     d.invalidating((*child).tagPurge),
	}, {
		Name: "purge", Syntax: "purge " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, TakesDashes: true, Hidden: true,
		Summary: "Varnish 2's name for ban.", Run: addBan,
	}}
	for _, name := range []string{"ban.url", "purge.url", "url.purge"} {
		commands = append(commands, cli.Command{
			Name: name, Syntax: name + " <regex>", MinArgs: 1, MaxArgs: 1, Hidden: name != "ban.url",
			Summary: "An older way to write ban req.url ~ regex.", Run: addURLBan,
		})
	}
	for i := range commands {
		commands[i].NeedsChild = d.disk == nil
	}
	return commands
}

func parseExpression(words []string) (*ban.Expr, error) {
	if len(words) == 2 {
		if argument := strings.TrimLeft(words[1], "=!~<>"); argument == "" || argument == words[1] {
			return nil, cli.Errorf(proto.StatusTooFew, "Too few parameters\n")
		}
	}
	if strings.HasPrefix(words[0], "-") {
		return nil, badArgument("Unknown flag %s", words[0])
	}
	expr, err := ban.Parse(words)
	if err != nil {
		return nil, err
	}
	return expr, expr.Check()
}

// parseOrReject is parseExpression that puts a refusal on record.
func (c *child) parseOrReject(kind string, words []string, by cache.Source) (*ban.Expr, error) {
	expr, err := parseExpression(words)
	if err != nil {
		c.cache.Reject(kind, strings.Join(words, " "), err, by)
	}
	return expr, err
}

func (c *child) ban(_ context.Context, call *cli.Call) error {
	by := cache.Source{Who: call.Peer}
	expr, err := c.parseOrReject("ban", call.Args, by)
	if err == nil {
		c.cache.Ban(expr, by)
	}
	return err
}

func (c *child) banURL(ctx context.Context, call *cli.Call) error {
	call.Args = []string{"req.url", "~", call.Args[0]}
	return c.ban(ctx, call)
}

// An outcome is the reply of a command that invalidates and counts.
type outcome struct {
	Objects   int64  `json:"objects"`
	Soft      bool   `json:"soft"`
	Undecided int64  `json:"undecided,omitempty"`
	Note      string `json:"note,omitempty"`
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

func (c *child) banNow(ctx context.Context, call *cli.Call, soft bool) error {
	by := cache.Source{Who: call.Peer}
	expr, err := c.parseOrReject(choose(soft, "ban.soft", "ban.now"), call.Args, by)
	if err != nil {
		return err
	}
	count, err := c.cache.BanNow(ctx, expr, soft, by)
	if err != nil {
		return cannot("The ban was added, but counting ended after %s: %v", objects(count.Objects), err)
	}
	outcome{count.Objects, soft, count.Undecided, count.Note()}.reply(call)
	return nil
}

func holdsTag(arg string) bool {
	return slices.ContainsFunc([]byte(arg), func(c byte) bool { return !header.EndsTag(c) })
}

func (c *child) tagPurge(_ context.Context, call *cli.Call) error {
	tags, soft := call.Args, call.Has("-s")
	if !slices.ContainsFunc(tags, holdsTag) {
		return badArgument("No tag was given: the arguments are empty, or only commas and spaces")
	}
	n := c.cache.PurgeTags(tags, soft, cache.Source{Who: call.Peer})
	outcome{Objects: int64(n), Soft: soft}.reply(call)
	return nil
}
