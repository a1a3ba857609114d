package daemon

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"cached/ban"
	"cached/cache"
	"cached/cli"
	"cached/proto"
)

const expressionSyntax = "<field> <operator> <arg> [&& <field> <operator> <arg> ...]"

// An expression has three words, or two if its operator is joined to its argument.
const minWords = 2

func (d *Daemon) invalidationCommands() []cli.Command {
	addBan, addURLBan := d.invalidating((*child).ban), d.invalidating((*child).banURL)
	commands := []cli.Command{{
		Name: "ban", Syntax: "ban " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited,
		Summary: "Stop serving the objects that match an expression.",
		Doc: "The ban is in force when the reply is sent, and covers fetches under way. The fields req.url, req.http.<name>, obj.status " +
			"and obj.http.<name> take == != ~ !~. The fields obj.ttl, obj.age, obj.grace, obj.keep and obj.last_hit take == != < <= > >= " +
			"and a duration. Write a backslash twice.",
		Run: addBan,
	}, {
		Name: "ban.now", Syntax: "ban.now [-j] " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, JSONVersion: 2,
		Summary: "Ban, and reply with the number of matches once they are gone.",
		Run:     d.invalidating(func(c *child, ctx context.Context, call *cli.Call) error { return c.banNow(ctx, call, false) }),
	}, {
		Name: "ban.soft", Syntax: "ban.soft [-j] " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, JSONVersion: 2,
		Summary: "Make the matches stale instead of removing them, and count them.",
		Doc:     "Each is served within its grace while one background fetch refreshes it.",
		Run:     d.invalidating(func(c *child, ctx context.Context, call *cli.Call) error { return c.banNow(ctx, call, true) }),
	}, {
		Name: "tag.purge", Syntax: "tag.purge [-j] [-s] <tag>...", MinArgs: 1, MaxArgs: cli.Unlimited, JSONVersion: 2,
		Summary: "Remove the objects that have any of these exact tags, and count them.",
		Doc:     "-s makes them stale instead. Tags come from the headers in the parameter tag_headers.",
		Run:     d.invalidating((*child).tagPurge),
	}, {
		Name: "purge", Syntax: "purge " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, Hidden: true,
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

// inspectionCommands show invalidations and what they would find.
func (d *Daemon) inspectionCommands() []cli.Command {
	listBans := d.onChild((*child).banList)
	commands := []cli.Command{{
		Name: "ban.list", Syntax: "ban.list [-j]", JSONVersion: 2,
		Summary: "List the bans, newest first.",
		Doc:     "The columns are the time, the number of objects checked up to that ban, C if it is completed, and the expression.",
		Run:     listBans,
	}, {
		Name: "ban.test", Syntax: "ban.test [-j] " + expressionSyntax, MinArgs: minWords, MaxArgs: cli.Unlimited, JSONVersion: 2,
		Summary: "Count the objects that a ban would remove, and change nothing.",
		Doc:     "Also shows their size and some URLs, says whether the ban is indexed, and warns of likely mistakes.",
		Run:     d.onChild((*child).banTest),
	}, {
		Name: "ban.log", Syntax: "ban.log [-j] [<count>]", MaxArgs: 1, JSONVersion: 2,
		Summary: "List recent invalidations of every kind, newest first.",
		Doc: fmt.Sprintf("Shows when, from which address or VCL, how many objects each has removed so far, and why any was rejected. "+
			"The last %d are kept.", cache.HistoryLength),
		Run: d.onChild((*child).banLog),
	}, {
		Name: "cache.show", Syntax: "cache.show [-j] <host> <url>", MinArgs: 2, MaxArgs: 2, JSONVersion: 2,
		Summary: "Show the stored variants of a URL: age, lifetime, hits, tags and headers.",
		Doc:     "Give the host and URL as they are after vcl_recv.",
		Run:     d.onChild((*child).cacheShow),
	}, {
		Name: "purge.list", Syntax: "purge.list [-j]", JSONVersion: 2, Hidden: true,
		Summary: "Varnish 2's name for ban.list.", Run: listBans,
	}}
	for i := range commands {
		commands[i].NeedsChild = true
	}
	return commands
}

func parseExpression(words []string) (*ban.Expr, error) {
	if len(words) == 2 {
		if argument := strings.TrimLeft(words[1], "=!~<>"); argument == "" || argument == words[1] {
			return nil, cli.Errorf(proto.StatusTooFew, "Too few parameters\n")
		}
	}
	return ban.Parse(words)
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

// epoch writes a time as seconds, to the microsecond.
func epoch(t time.Time) json.Number {
	return json.Number(fmt.Sprintf("%d.%06d", t.Unix(), t.Nanosecond()/1000))
}

func (c *child) banList(_ context.Context, call *cli.Call) error {
	type item struct {
		Time      json.Number `json:"time"`
		Refs      int64       `json:"refs"`
		Completed bool        `json:"completed"`
		Spec      string      `json:"spec"`
		Soft      bool        `json:"soft,omitempty"`
	}
	detailed := c.daemon.params.Values().Debug.Lurker
	if !call.JSON {
		call.Printf("Present bans:\n")
	}
	for entry := range c.cache.Bans() {
		row := item{Time: epoch(entry.Added()), Refs: entry.Refs, Completed: entry.Expr == nil}
		if !row.Completed {
			row.Spec, row.Soft = entry.Expr.String(), entry.Soft()
		}
		if call.JSON {
			call.Item(row)
		} else {
			flags := choose(row.Completed, "C", "-")
			if detailed {
				flags += fmt.Sprintf("%s%s %#x ", choose(entry.TestsRequest, "R", "-"), choose(entry.TestsObject, "O", "-"), entry.Seq())
			}
			call.Printf("%s %5d %s  %s%s\n", row.Time, row.Refs, flags, row.Spec, choose(row.Soft, " (soft)", ""))
		}
		if call.Full() {
			break
		}
	}
	return nil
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

// printable keeps text that came from a client or a backend on its own line,
// and from steering the operator's terminal.
func printable(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return r != '\t' && !unicode.IsPrint(r) }) {
		return text
	}
	return strconv.Quote(text)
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

func (c *child) tagPurge(_ context.Context, call *cli.Call) error {
	tags := call.Args
	soft := tags[0] == "-s"
	if soft {
		tags = tags[1:]
	}
	switch {
	case len(tags) == 0:
		return cli.Errorf(proto.StatusTooFew, "Too few parameters\n")
	case tags[0] == "-j":
		return badArgument("-j must come first")
	}
	n := c.cache.PurgeTags(tags, soft, cache.Source{Who: call.Peer})
	outcome{Objects: int64(n), Soft: soft}.reply(call)
	return nil
}

func (c *child) banTest(ctx context.Context, call *cli.Call) error {
	expr, err := parseExpression(call.Args)
	if err != nil {
		return err
	}
	preview, err := c.cache.TestBan(ctx, expr)
	if err != nil {
		return cannot("Counting ended early: %v", err)
	}
	if call.JSON {
		call.Item(struct {
			Objects   int64    `json:"objects"`
			Bytes     int64    `json:"bytes"`
			Indexed   bool     `json:"indexed"`
			Samples   []string `json:"samples"`
			Warnings  []string `json:"warnings"`
			Undecided int64    `json:"undecided,omitempty"`
			Note      string   `json:"note,omitempty"`
		}{preview.Objects, preview.Bytes, preview.Indexed, orEmpty(preview.Samples), orEmpty(preview.Warnings), preview.Undecided, preview.Note()})
		return nil
	}
	call.Printf("%s would be removed (%d bytes)\n", objects(preview.Objects), preview.Bytes)
	for _, sample := range preview.Samples {
		call.Printf("  %s\n", printable(sample))
	}
	if more := preview.Objects - int64(len(preview.Samples)); more > 0 {
		call.Printf("  and %d more\n", more)
	}
	call.Printf("Indexed: %s\n", choose(preview.Indexed, "yes", "no, every object has to be tested against it"))
	if note := preview.Note(); note != "" {
		call.Printf("Note: %s\n", note)
	}
	for _, warning := range preview.Warnings {
		call.Printf("Warning: %s\n", printable(warning))
	}
	return nil
}

// orEmpty has a list without members encode as [] rather than null.
func orEmpty(list []string) []string {
	if list == nil {
		return []string{}
	}
	return list
}

func (c *child) banLog(_ context.Context, call *cli.Call) error {
	type item struct {
		Time     json.Number `json:"time"`
		Kind     string      `json:"kind"`
		Who      string      `json:"who"`
		Text     string      `json:"text"`
		Objects  int64       `json:"objects"`
		Rejected string      `json:"rejected,omitempty"`
	}
	limit, err := optionalNumber(call.Args, cache.HistoryLength)
	if err != nil {
		return err
	}
	history := c.cache.History()
	rows := [][]string{{"Time", "From", "Kind", "Objects", "What"}}
	for _, entry := range history[:min(uint32(len(history)), limit)] {
		count, what := strconv.FormatInt(entry.Removed, 10), printable(entry.Text)
		if entry.Rejected != "" {
			count, what = "rejected", what+" ("+printable(strings.TrimSpace(entry.Rejected))+")"
		}
		rows = append(rows, []string{entry.Time.UTC().Format(time.RFC3339), printable(entry.Who), entry.Kind, count, what})
		if call.JSON {
			call.Item(item{epoch(entry.Time), entry.Kind, entry.Who, entry.Text, entry.Removed, entry.Rejected})
		}
	}
	if !call.JSON {
		writeColumns(call, rows)
	}
	return nil
}
