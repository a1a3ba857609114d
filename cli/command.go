package cli

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"cached/internal/base/escape"
	"cached/proto"
)

// Unlimited is the MaxArgs of a command that takes any number of arguments.
const Unlimited = -1

// minReplyLimit leaves room for an empty JSON envelope.
const minReplyLimit = 128

// Command is one row of the command table.
type Command struct {
	// Name is the request's first word.
	Name string
	// Syntax is the usage line, name included: "ping [-j] [<timestamp>]".
	Syntax string
	// Summary says in one line what the command does.
	Summary string
	// Doc is optional further text, which "help <name>" prints after Summary.
	Doc string
	// Scope is the narrowest that may run the command. If it is empty, that is [ScopeAdmin].
	Scope Scope
	// MinArgs and MaxArgs bound the number of arguments, not counting flags.
	MinArgs, MaxArgs int
	// Flags lists the flags without a value. They may stand anywhere before a "--", and so may
	// "-j" if it is among them. Any other argument there that starts with "-" is refused.
	Flags []string
	// Options lists the flags that take a value, as the next word or after "=".
	Options []string
	// TakesDashes leaves the arguments that start with "-" to Run, because they
	// may be values, as -1s is. Flags must then come first.
	TakesDashes bool
	// TakesSource exempts the command from [proto.Request.Typo], because an
	// argument is in a language with rules of its own.
	TakesSource bool
	// JSONVersion is the number that opens the JSON envelope, usually 2.
	// Zero means that the command refuses "-j".
	JSONVersion int
	// LongReply has the command wait for memory before it runs, because it gathers much
	// before it writes. Other commands wait as they write.
	LongReply bool
	// Untraced keeps the command from [Config.Trace], because it handles credentials or that very log.
	Untraced bool
	// Hidden leaves the command out of the list that help prints without -a or -d.
	Hidden bool
	// NeedsEngine makes the command unknown while [Config.Running] is false.
	NeedsEngine bool
	// Run carries out the command and writes its output to call.
	//
	// If it returns an error, the error's text replaces the output. The status
	// is then that of the [Error] it wraps, or else [proto.StatusBadArgument].
	//
	// The context ends when the server stops or the connection breaks. It does
	// not end when the peer has merely finished sending.
	Run func(ctx context.Context, call *Call) error

	beforeLogin bool
}

// Error is a command's failure, with the status and body of its reply.
type Error struct {
	Status proto.Status
	Text   string
}

func (e *Error) Error() string { return e.Text }

// Errorf returns an [Error] with a formatted text.
func Errorf(status proto.Status, format string, args ...any) error {
	return &Error{status, fmt.Sprintf(format, args...)}
}

// Call is one run of a command: its arguments, and the reply it is building.
// A text reply is built with Print and Printf, a JSON reply with Item.
type Call struct {
	// Args holds the words after the name, without the flags. The command may keep them.
	Args []string
	// JSON is set if the first argument was "-j". A command that takes the flag
	// in other places too may set it.
	JSON bool
	// Peer is the remote address, or "console" or "script".
	Peer string
	// Identity is who the peer has logged in as.
	Identity Identity
	// Echo is the request as the JSON envelope repeats it: every word, unless
	// the command shortens it.
	Echo []string

	flags     map[string][]string // with their values
	session   *session
	limit     int
	version   int
	text      strings.Builder
	enveloped bool // text holds the start of a JSON envelope
	truncated bool
	itemErr   error
}

// Who names the peer for a record, with its credential.
func (c *Call) Who() string { return c.Identity.At(c.Peer) }

// Has reports whether one of the command's Flags or Options was given.
func (c *Call) Has(flag string) bool { return c.flags[flag] != nil }

// Values returns what was given for one of the command's Options, in order.
func (c *Call) Values(option string) []string { return c.flags[option] }

// Value returns the last value of an option, or fallback if it was not given.
func (c *Call) Value(option, fallback string) string {
	if values := c.flags[option]; values != nil {
		return values[len(values)-1]
	}
	return fallback
}

// takeFlags moves the command's flags out of Args, and says what is wrong with them, if anything.
func (c *Call) takeFlags(command *Command) (mistake string) {
	args := make([]string, 0, len(c.Args))
	c.flags = make(map[string][]string)
	for rest := c.Args; len(rest) > 0; rest = rest[1:] {
		rest = command.splitShort(rest)
		name, value, joined := strings.Cut(rest[0], "=")
		switch isOption := slices.Contains(command.Options, name); {
		case isOption && !joined && len(rest) == 1:
			mistake = cmp.Or(mistake, fmt.Sprintf("%s needs a value.\nUsage: %s\n", name, command.Syntax))
		case isOption && !joined:
			c.flags[name], rest = append(c.flags[name], rest[1]), rest[1:]
		case isOption, slices.Contains(command.Flags, rest[0]):
			c.flags[name] = append(c.flags[name], value)
		case command.TakesDashes:
			c.Args = rest
			return mistake
		case rest[0] == "--":
			c.Args = slices.Concat(args, rest[1:])
			return mistake
		default:
			if strings.HasPrefix(name, "-") {
				mistake = cmp.Or(mistake, explainFlag(command, rest[0]))
			}
			args = append(args, rest[0])
		}
	}
	c.Args = args
	return mistake
}

// splitShort splits a first word such as -XPURGE or -dq in two, for a command that has Options.
func (c *Command) splitShort(words []string) []string {
	word := words[0]
	if c.Options == nil || len(word) <= 2 || word[2] == '=' {
		return words
	}
	switch short, rest := word[:2], word[2:]; {
	case slices.Contains(c.Options, short):
		return slices.Concat([]string{short, rest}, words[1:])
	case slices.Contains(c.Flags, short) && len(word) <= maxJoinedFlags:
		return slices.Concat([]string{short, "-" + rest}, words[1:])
	}
	return words
}

// maxJoinedFlags bounds a word of several flags, each of which costs a copy of the arguments.
const maxJoinedFlags = 16

// Keep has the connection hold something for later commands, in place of what it held. That is
// closed now, and this when the connection ends. It may be nil.
func (c *Call) Keep(kept io.Closer) { c.session.keep(kept) }

// Kept returns what Keep was last given on this connection, or nil.
func (c *Call) Kept() io.Closer { return c.session.kept }

// Room returns how many more bytes the reply can take.
func (c *Call) Room() int { return c.limit - c.text.Len() }

// Print adds to a text reply, and does nothing in a JSON one. Output past the reply limit, or for which there is no
// memory in time, is dropped, and the reply's status says so.
func (c *Call) Print(text string) {
	if c.JSON || c.truncated {
		return
	}
	room := c.limit - c.text.Len()
	c.write(text[:min(len(text), room)])
	c.truncated = c.truncated || len(text) > room
}

func (c *Call) write(text string) {
	if c.text.Len()+len(text) > freeReply {
		// While the buffer grows, the old and the new one exist together.
		if err := c.session.charge.grow(2 * len(text)); err != nil {
			c.truncated = true
			return
		}
	}
	c.text.WriteString(text)
}

// Printf adds formatted text to a text reply.
func (c *Call) Printf(format string, args ...any) { c.Print(fmt.Sprintf(format, args...)) }

// Item adds a value, encoded by [encoding/json], to a JSON reply, and does nothing in a text one.
func (c *Call) Item(value any) {
	if !c.JSON {
		return
	}
	c.openEnvelope()
	if c.truncated {
		return
	}
	item, err := encodeJSON(value, "  ")
	if err != nil {
		c.itemErr = err
		return
	}
	item = ",\n  " + item
	c.truncated = c.text.Len()+len(item)+len(envelopeEnd) > c.limit
	if !c.truncated {
		c.write(item)
	}
}

// Full reports whether further output would be dropped, so that a long listing
// can stop early.
func (c *Call) Full() bool { return c.truncated }

// reply finishes the call, given what the command returned.
func (c *Call) reply(err error) proto.Reply {
	if err == nil && c.itemErr != nil {
		err = Errorf(proto.StatusCannot, "Cannot encode the reply as JSON: %v", c.itemErr)
	}
	if err != nil {
		reply := proto.Reply{Status: proto.StatusBadArgument, Body: c.escapeError(err.Error())}
		if failure, ok := errors.AsType[*Error](err); ok {
			reply.Status = failure.Status
		}
		if len(reply.Body) > c.limit {
			reply.Body = strings.Clone(reply.Body[:c.limit-1])
		}
		return reply
	}
	if c.JSON {
		c.openEnvelope()
		c.text.WriteString(envelopeEnd)
	}
	body := c.text.String()
	switch {
	case !c.truncated:
		return proto.Reply{Status: proto.StatusOK, Body: body}
	case !c.JSON:
		body = body[:min(len(body), c.limit-1)]
	}
	return proto.Reply{Status: proto.StatusTruncated, Body: body}
}

// escapeError keeps the arguments that an error repeats from forging lines in it.
func (c *Call) escapeError(text string) string {
	var replacements []string
	for _, arg := range c.Args {
		if strings.Contains(arg, "\n") && strings.TrimSpace(arg) != "" && len(arg) <= len(text) {
			replacements = append(replacements, arg, escape.Line(arg))
		}
	}
	return escape.Lines(strings.NewReplacer(replacements...).Replace(text))
}

const envelopeEnd = "\n]\n"

// openEnvelope starts [version, [request...], time, item...], unless it has. Over the
// limit whole parts are dropped, so that even a truncated reply is valid JSON.
func (c *Call) openEnvelope() {
	if c.enveloped {
		return
	}
	words := make([]string, len(c.Echo))
	for i, word := range c.Echo {
		words[i], _ = encodeJSON(word, "") // every string can be encoded
	}
	const format = "[ %d, [%s], %.3f"
	now := float64(time.Now().UnixMilli()) / 1000
	start := fmt.Sprintf(format, c.version, strings.Join(words, ", "), now)
	if len(start)+len(envelopeEnd) > c.limit {
		start, c.truncated = fmt.Sprintf(format, c.version, "", now), true
	}
	c.enveloped = true
	c.text.WriteString(start)
}

func encodeJSON(value any, prefix string) (string, error) {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false) // bans are full of "&&"
	encoder.SetIndent(prefix, "  ")
	if err := encoder.Encode(value); err != nil {
		return "", err
	}
	// The encoder escapes only what JSON forbids, and does not mend a
	// Marshaler's output. Ranging over it turns stray bytes into U+FFFD.
	var safe strings.Builder
	for _, r := range strings.TrimSuffix(out.String(), "\n") {
		if r > '~' && escape.Needed(r) {
			fmt.Fprintf(&safe, `\u%04x`, r)
		} else {
			safe.WriteRune(r)
		}
	}
	return safe.String(), nil
}
