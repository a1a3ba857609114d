package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"cached/cli"
	"cached/internal/base/escape"
	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/internal/param"
	"cached/internal/refill"
	"cached/internal/varnish/columns"
)

const (
	// followUpSyntax is the options of every command that invalidates.
	followUpSyntax = "[--hold <duration>] [--refill] "
	// maxRows is the most refills or holds that a reply lists.
	maxRows = 250
)

// withFollowUp gives a command that invalidates those options.
func withFollowUp(c cli.Command) cli.Command {
	c.Flags, c.Options = append(c.Flags, "--refill"), append(c.Options, "--hold")
	arguments := strings.Index(c.Syntax, "<")
	c.Syntax = c.Syntax[:arguments] + followUpSyntax + c.Syntax[arguments:]
	return c
}

// readFollowUp puts them into op.
func readFollowUp(call *cli.Call, op *invalidate.Op) (err error) {
	op.Refill = call.Has("--refill")
	op.Hold, err = param.ParseDuration(call.Value("--hold", "0"))
	if err != nil {
		return badArgument("--hold: %v", err)
	}
	if op.Kind == invalidate.TagPurge || op.Kind == invalidate.TagPurgeSoft {
		return nil
	}
	return checkOptionsFirst(op.Words)
}

// checkOptionsFirst refuses an expression that has an option in the place of an "&&".
func checkOptionsFirst(words []string) error {
	for i := 3; i < len(words); i += 4 {
		if words[i] != "&&" {
			if strings.HasPrefix(words[i], "--") {
				return badArgument("%s must come before the expression", escape.Line(words[i]))
			}
			break
		}
	}
	return nil
}

func (h *handlers) followUpCommands() []cli.Command {
	limitDoc := fmt.Sprintf("It lists %d, or as many as --limit says.", defaultRows)
	return []cli.Command{{
		Name: "hold.list", Scope: cli.ScopeRead, JSONVersion: 2, NeedsEngine: true,
		Syntax: "hold.list [-j] [--limit <n>]", Flags: []string{"-j"}, Options: []string{"--limit"},
		Summary: "List the invalidations whose --hold has yet to end, the next first.",
		Doc:     limitDoc,
		Run:     h.onEngine(holdList),
	}, {
		Name: "refill.list", Scope: cli.ScopeRead, JSONVersion: 2, NeedsEngine: true, LongReply: true,
		Syntax: "refill.list [-j] [--limit <n>] [--local]", Flags: []string{"-j", "--local"}, Options: []string{"--limit"},
		Summary: "Show the progress of the invalidations with --refill, on every node or on this one.",
		Doc:     limitDoc + " Those that have not ended come first.",
		Run:     h.onSurvey(refillList),
	}, {
		Name: "refill.stop", Scope: cli.ScopeInvalidate, JSONVersion: 2, NeedsEngine: true,
		Syntax: "refill.stop [-j] [--local]", Flags: []string{"-j", "--local"},
		Summary: "Give up every refill that has not ended, on every node or on this one.",
		Doc:     "To slow them down or pause them instead, set the parameter refill_rate.",
		Run: h.onSurvey(func(ctx context.Context, s survey, call *cli.Call) error {
			replyStopped(call, s.StopRefills(ctx), func(n int64) string { return plural(n, "page") + " left for visitors to fetch" })
			return nil
		}),
	}}
}

// A holdRow is a hold in the reply of hold.list.
type holdRow struct {
	Ends json.Number `json:"ends"`
	Left float64     `json:"left"` // seconds
	Kind string      `json:"kind"`
	Who  string      `json:"who"`
	Text string      `json:"text"`
}

func holdList(_ context.Context, e *engine.Engine, call *cli.Call) error {
	call.JSON = call.JSON || call.Has("-j")
	limit, err := countOption(call, "--limit", defaultRows, 0, maxRows)
	if err != nil {
		return err
	}
	holds := e.Invalidator.Holds()
	reply := struct {
		Pending int       `json:"pending"`
		Holds   []holdRow `json:"holds"`
	}{len(holds), []holdRow{}}
	rows := [][]string{{"Left", "From", "Kind", "What"}}
	for _, hold := range holds[:min(len(holds), int(limit))] {
		row := holdRow{epoch(hold.Ends), inSeconds(max(time.Until(hold.Ends), 0)), string(hold.Kind), hold.Who, viewOf(call).ban(hold.Text)}
		reply.Holds = append(reply.Holds, row)
		rows = append(rows, []string{fmt.Sprintf("%.1fs", row.Left), escape.Line(row.Who), escape.Line(row.Kind), escape.Line(row.Text)})
	}
	call.Item(reply)
	call.Print(columns.Format(rows))
	call.Printf("%d of %s shown\n", len(reply.Holds), plural(int64(len(holds)), "hold"))
	return nil
}

// A refillRow is one node's part of a refill, in the reply of refill.list.
type refillRow struct {
	Node string `json:"node,omitempty"`
	refill.Progress
	// Epoch takes the place of Progress.Time.
	Epoch json.Number `json:"time"`
}

func refillList(ctx context.Context, s survey, call *cli.Call) error {
	limit, err := countOption(call, "--limit", defaultRows, 0, maxRows)
	if err != nil {
		return err
	}
	answers := s.Refills(ctx, int(limit))
	reply := struct {
		refill.Counts
		Refills []refillRow `json:"refills"`
		Missing []absence   `json:"missing,omitempty"`
	}{Refills: []refillRow{}, Missing: absencesOf(answers)}
	for _, a := range answers {
		reply.Add(a.Pages)
		for _, job := range a.Jobs {
			job.What = viewOf(call).ban(job.What)
			reply.Refills = append(reply.Refills, refillRow{a.Node, job, epoch(job.Time)})
		}
	}
	slices.SortStableFunc(reply.Refills, func(a, b refillRow) int {
		return cmp.Or(cmp.Compare(min(b.Left, 1), min(a.Left, 1)), b.Time.Compare(a.Time))
	})
	reply.Refills = reply.Refills[:min(len(reply.Refills), int(limit))]
	call.Item(reply)

	rows := [][]string{{"Time", "State", "Pages", "Left", "Fetched", "Visited", "Failed", "Skipped", "What"}}
	for _, r := range reply.Refills {
		what := r.What + choose(r.Partial, " (the search for its pages ended early)", "") + choose(len(answers) > 1, " (on "+r.Node+")", "")
		rows = append(rows, []string{
			utc(r.Time), escape.Line(string(r.State)), fmt.Sprint(r.Total), fmt.Sprint(r.Left), fmt.Sprint(r.Fetched),
			fmt.Sprint(r.Visited), fmt.Sprint(r.Failed), fmt.Sprint(r.Skipped), escape.Line(what),
		})
	}
	call.Print(columns.Format(rows))
	call.Printf("%s left\n", plural(reply.Left, "page"))
	printAbsences(call, reply.Missing)
	return nil
}
