package main

import (
	"context"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"cached/internal/base/manual"
	"cached/internal/observe/txlog"
	"cached/proto"
)

// completionTimeout bounds the freeze that a Tab can cause: the editor does not
// see Ctrl-C meanwhile.
const completionTimeout = 3 * time.Second

// A completer asks the daemon afresh at every Tab, because its commands and
// names change as the cache starts and VCLs load. What cannot be asked is not
// offered.
type completer struct {
	ctx    context.Context
	server *server
}

// complete splits the text before the cursor into a head that stays, and the
// candidates for its last word.
func complete(s *server, text string) (head string, candidates []string) {
	start := strings.LastIndexAny(text, " \t") + 1
	head, partial := text[:start], text[start:]
	words, err := proto.Split(head)
	if err != nil {
		return head, nil // within quotes
	}
	ctx, cancel := context.WithTimeout(context.Background(), completionTimeout)
	defer cancel()

	for _, word := range (completer{ctx, s}).next(words, partial) {
		if !strings.HasPrefix(word, partial) {
			continue
		}
		if !strings.HasSuffix(word, ".") { // a header's name follows "obj.http."
			word += " "
		}
		candidates = append(candidates, word)
	}
	slices.Sort(candidates)
	return head, slices.Compact(candidates)
}

// next returns the words that may follow the given ones.
func (c completer) next(words []string, partial string) []string {
	if len(words) == 0 {
		return c.commands(partial)
	}
	command, args := words[0], words[1:]
	if values, isOption := optionValues[words[len(words)-1]]; isOption && (takesFlags(command) || command == "cache.list") {
		return values
	}
	for len(args) > 0 && strings.HasPrefix(args[0], "-") {
		if _, isOption := optionValues[args[0]]; isOption && len(args) > 1 {
			args = args[1:]
		}
		args = args[1:]
	}
	if (len(args) == 0 || takesFlags(command)) && strings.HasPrefix(partial, "-") {
		return c.flags(command)
	}

	switch position := len(args); {
	case takesBan(command):
		return nextInBan(args)
	case command == "cache.top" && position == 0:
		return []string{"passes", "misses", "errors", "tags", "size"}
	case command == "vcl.deploy" && position == 0:
		files, _ := filepath.Glob(partial + "*.vcl") // A malformed pattern matches nothing.
		return files
	case command == "help" && position == 0:
		return c.commands(partial)
	case strings.HasPrefix(command, "param.") && position == 0:
		return c.names("param.show -j")
	case command == "vcl.discard",
		command == "vcl.label" && position <= 1,
		(command == "vcl.use" || command == "vcl.show" || command == "vcl.state") && position == 0:
		return c.names("vcl.list -j")
	case command == "vcl.state" && position == 1,
		(command == "vcl.load" || command == "vcl.inline") && position == 2:
		return []string{"auto", "cold", "warm"}
	case command == "backend.set_health" && position == 1:
		return []string{"auto", "healthy", "sick"}
	case strings.HasPrefix(command, "backend.") && position == 0:
		return c.backends()
	}
	return nil
}

// optionValues has the flags that take a value, with the values that are worth offering.
var optionValues = map[string][]string{
	"-g": {"request", "session", "vxid", "raw"}, "-i": txlog.TagNames(), "-x": txlog.TagNames(), "-q": nil,
	"-X": {"GET", "HEAD", "POST", "PURGE", "BAN"}, "-H": nil, "--client": nil, "--limit": nil, "--after": nil, "--since": nil,
	"--kind": {"flush", "rejected", "ban", "ban.now", "ban.soft", "purge", "purge.soft", "tag.purge", "tag.purge.soft", "ban.collapse"},
}

func takesBan(command string) bool {
	return slices.Contains([]string{"ban", "ban.now", "ban.soft", "ban.test", "cache.list", "purge"}, command)
}

// nextInBan follows the grammar: field operator argument [&& ...].
func nextInBan(words []string) []string {
	textFields := []string{"req.url", "req.http.", "obj.status", "obj.http."}
	timeFields := []string{"obj.ttl", "obj.age", "obj.grace", "obj.keep", "obj.last_hit"}
	switch len(words) % 4 {
	case 0:
		return slices.Concat(textFields, timeFields)
	case 1:
		if slices.Contains(timeFields, words[len(words)-1]) {
			return []string{"==", "!=", ">", ">=", "<", "<="}
		}
		return []string{"==", "!=", "~", "!~"}
	case 3:
		return []string{"&&"}
	}
	return nil
}

type helpEntry struct{ Request, Syntax, Flags string }

func (c completer) help() []helpEntry {
	entries, _ := query[helpEntry](c.ctx, c.server, "help -j")
	return entries
}

// commands returns the commands that start with prefix. Hidden ones count only
// if nothing else does.
func (c completer) commands(prefix string) []string {
	var listed, hidden []string
	for _, entry := range c.help() {
		switch {
		case !strings.HasPrefix(entry.Request, prefix):
		case strings.Contains(entry.Flags, "d"):
			hidden = append(hidden, entry.Request)
		default:
			listed = append(listed, entry.Request)
		}
	}
	if len(listed) == 0 {
		return hidden
	}
	return listed
}

func (c completer) flags(command string) []string {
	for _, entry := range c.help() {
		if entry.Request == command {
			return manual.OptionsIn(entry.Syntax)
		}
	}
	return nil
}

// names returns the name of each item that a listing has.
func (c completer) names(listing string) []string {
	items, _ := query[struct{ Name string }](c.ctx, c.server, listing)
	var names []string
	for _, item := range items {
		names = append(names, proto.Quote(item.Name))
	}
	return names
}

func (c completer) backends() []string {
	items, _ := query[map[string]struct{}](c.ctx, c.server, "backend.list -j")
	var names []string
	for _, backends := range items {
		for name := range backends {
			names = append(names, proto.Quote(name))
		}
	}
	return names
}
