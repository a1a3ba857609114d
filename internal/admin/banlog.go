package admin

import (
	"context"
	"encoding/json"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"cached/cli"
	"cached/internal/base/escape"
	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/internal/param"
	"cached/internal/varnish/columns"
)

// An invalidation is an entry of ban.log.
type invalidation struct {
	Time     json.Number `json:"time"`
	Kind     string      `json:"kind"`
	Who      string      `json:"who"`
	Text     string      `json:"text"`
	Objects  int64       `json:"objects"`
	Flush    bool        `json:"flush,omitempty"`
	Hold     float64     `json:"hold,omitempty"` // seconds
	Refill   bool        `json:"refill,omitempty"`
	Rejected string      `json:"rejected,omitempty"`
	Warning  string      `json:"warning,omitempty"`
}

func invalidationOf(e invalidate.Entry) invalidation {
	return invalidation{epoch(e.Time), string(e.Kind), e.Who, e.Text, e.Removed, e.Flush, inSeconds(e.Hold), e.Refill, e.Rejected, e.Warning}
}

// kindName spells a kind as one word.
func kindName(kind invalidate.Kind) string { return strings.Replace(string(kind), " -s", ".soft", 1) }

func kindNames() []string {
	names := []string{invalidate.Flushes, invalidate.Rejected}
	for _, kind := range invalidate.Kinds() {
		names = append(names, kindName(kind))
	}
	return names
}

func isOfKind(e invalidate.Entry, name string) bool {
	return name == kindName(e.Kind) || name == invalidate.Flushes && e.Flush || name == invalidate.Rejected && e.Rejected != ""
}

func banLog(_ context.Context, e *engine.Engine, call *cli.Call) error {
	limit, err := optionalNumber(call.Args, math.MaxUint32)
	if err != nil {
		return err
	}
	since, err := parseSince(call.Value("--since", "0"), time.Now())
	if err != nil {
		return err
	}
	var kinds []string
	for _, list := range call.Values("--kind") {
		for name := range strings.SplitSeq(list, ",") {
			kinds = append(kinds, kindName(invalidate.Kind(name)))
			if !slices.Contains(kindNames(), kinds[len(kinds)-1]) {
				return badArgument("Unknown kind %q. The kinds are %s", name, strings.Join(kindNames(), ", "))
			}
		}
	}
	history := slices.DeleteFunc(e.Invalidator.History(), func(entry invalidate.Entry) bool {
		return entry.Time.Before(since) || kinds != nil && !slices.ContainsFunc(kinds, func(name string) bool { return isOfKind(entry, name) })
	})
	rows := [][]string{{"Time", "From", "Kind", "Objects", "What"}}
	for _, entry := range history[:min(uint32(len(history)), limit)] {
		entry = viewOf(call).entry(entry)
		count, what := strconv.FormatInt(entry.Removed, 10), escape.Line(entry.Text)
		if entry.Rejected != "" {
			count, what = "rejected", what+" ("+escape.Line(strings.TrimSpace(entry.Rejected))+")"
		}
		if entry.Hold > 0 {
			what += " (hold " + entry.Hold.String() + ")"
		}
		if entry.Refill {
			what += " (refill)"
		}
		if entry.Flush {
			what += " (flush)"
		}
		if entry.Warning != "" {
			what += " (warning: " + escape.Line(entry.Warning) + ")"
		}
		rows = append(rows, []string{utc(entry.Time), escape.Line(entry.Who), string(entry.Kind), count, what})
		call.Item(invalidationOf(entry))
	}
	call.Print(columns.Format(rows))
	return nil
}

func utc(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// earliestEpoch tells Unix seconds from a duration that lacks its unit.
const earliestEpoch = 1e9

// parseSince reads a date, which is in UTC unless it says otherwise, Unix seconds, or how long ago.
func parseSince(text string, now time.Time) (time.Time, error) {
	if unix, err := strconv.ParseFloat(text, 64); err == nil && (unix == 0 || unix >= earliestEpoch && unix < math.MaxInt64/1e6) {
		return time.UnixMicro(int64(unix * 1e6)), nil
	} else if err == nil {
		return time.Time{}, badArgument("--since %s has no unit. Write %[1]ss, %[1]sm or %[1]sh", text)
	}
	for _, layout := range [...]string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.Parse(layout, strings.Replace(text, " ", "T", 1)); err == nil {
			return t, nil
		}
	}
	if ago, err := param.ParseDuration(text); err == nil {
		return now.Add(-ago), nil
	}
	if ago, err := time.ParseDuration(text); err == nil && ago >= 0 { // as in 1h30m
		return now.Add(-ago), nil
	}
	return time.Time{}, badArgument("--since %q is neither a duration such as 2h nor a date such as %s", text, utc(now))
}
