package daemonlog

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
)

// A Format is a way to write a record as one line.
type Format uint8

// The formats.
const (
	Text Format = iota // key=value
	JSON               // one object per line
)

// ParseFormat returns the format called "text" or "json".
func ParseFormat(name string) (Format, error) {
	switch strings.ToLower(name) {
	case "text":
		return Text, nil
	case "json":
		return JSON, nil
	}
	return 0, fmt.Errorf("unknown log format %q: use text or json", name)
}

// New returns a logger that writes to out through a [Writer].
func New(out io.Writer, format Format, level slog.Level) *slog.Logger {
	return slog.New(format.handler(NewWriter(out, format), level))
}

func (f Format) handler(out io.Writer, level slog.Level) slog.Handler {
	if f == JSON {
		return slog.NewJSONHandler(out, &slog.HandlerOptions{Level: level, ReplaceAttr: spellOut})
	}
	return slog.NewTextHandler(out, &slog.HandlerOptions{Level: level})
}

// spellOut gives a value the words that it has in text. JSON would show a duration as
// nanoseconds, and a named constant as its number.
func spellOut(_ []string, attr slog.Attr) slog.Attr {
	if kind := attr.Value.Kind(); kind == slog.KindDuration || kind == slog.KindAny {
		if named, ok := attr.Value.Any().(fmt.Stringer); ok {
			attr.Value = slog.StringValue(named.String())
		}
	}
	return attr
}

// Lines returns a writer that logs each line of what it is given, for text that
// would otherwise break the format of the log.
func Lines(logger *slog.Logger, message string) io.Writer { return lineLogger{logger, message} }

type lineLogger struct {
	logger  *slog.Logger
	message string
}

func (l lineLogger) Write(text []byte) (int, error) {
	for line := range strings.FieldsFuncSeq(string(text), func(r rune) bool { return r == '\n' }) {
		l.logger.Info(l.message, "line", line)
	}
	return len(text), nil
}
