package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"cached/cli"
	"cached/internal/audit"
	"cached/internal/base/escape"
	"cached/internal/base/wake"
	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/internal/param"
	"cached/internal/varnish/columns"
)

const (
	// defaultRows is how many pages, refills or holds a reply lists unless it is told otherwise.
	defaultRows = 20
	// auditPoll is how often --wait asks whether the audit has ended.
	auditPoll = 100 * time.Millisecond
)

func (h *handlers) auditCommands() []cli.Command {
	return []cli.Command{{
		Name: "cache.audit", Scope: cli.ScopeInvalidate, MaxArgs: cli.Unlimited, TakesDashes: true, JSONVersion: 2, NeedsEngine: true, LongReply: true,
		Syntax: "cache.audit [-j] [--rate <n>] [--sample <n>] [--wait <duration>] [--local] [" + expressionSyntax + "]",
		Flags:  []string{"-j", "--local"}, Options: []string{"--rate", "--sample", "--wait"},
		Summary: "Start comparing a sample of the fresh objects with the origin, to find the purges that a site forgot.",
		Doc: fmt.Sprintf("It stores and removes nothing. The sample has %d objects on each node, from those that match the expression if there is one. "+
			"All nodes together make up to %d fetches a second, and --local leaves out the others. The reply is the report so far: "+
			"--wait puts it off until the audit has ended, for up to that long.", audit.DefaultSample, audit.DefaultRate),
		Run: h.onSurvey(h.startAudit),
	}, {
		Name: "cache.audit.report", Scope: cli.ScopeRead, JSONVersion: 2, NeedsEngine: true, LongReply: true,
		Syntax: "cache.audit.report [-j] [--limit <n>] [--wait <duration>] [--local]",
		Flags:  []string{"-j", "--local"}, Options: []string{"--limit", "--wait"},
		Summary: "Show what the latest audit has found so far: the stale pages, by tag and by URL pattern.",
		Doc:     fmt.Sprintf("It lists the %d pages with the most hits, or as many as --limit says.", defaultRows),
		Run:     h.onSurvey(h.reportAudit),
	}, {
		Name: "cache.audit.stop", Scope: cli.ScopeInvalidate, JSONVersion: 2, NeedsEngine: true,
		Syntax: "cache.audit.stop [-j] [--local]", Flags: []string{"-j", "--local"},
		Summary: "End the audit under way, and keep what it has found.",
		Run: h.onSurvey(func(ctx context.Context, s survey, call *cli.Call) error {
			replyStopped(call, s.StopAudit(ctx), func(n int64) string { return "Stopped the audit on " + plural(n, "node") })
			return nil
		}),
	}}
}

// A survey is the nodes that a command is for, and the engine of this one.
type survey struct {
	*engine.Survey
	engine *engine.Engine
}

// onSurvey adapts a command that is for every node, unless it has --local.
func (h *handlers) onSurvey(run func(context.Context, survey, *cli.Call) error) handler {
	return h.onEngine(func(ctx context.Context, e *engine.Engine, call *cli.Call) error {
		call.JSON = call.JSON || call.Has("-j")
		listing, cancel := context.WithTimeout(ctx, membersTimeout)
		defer cancel()
		s, err := e.Survey(listing, call.Has("--local"))
		if err != nil {
			return cannot("Nothing was done, because %s. With --local the command is for this node alone", escape.Line(err.Error()))
		}
		return run(ctx, survey{s, e}, call)
	})
}

// An absence is a node that has not done what it was asked.
type absence struct {
	Node    string `json:"node"`
	Problem string `json:"problem"`
}

func absencesOf(answers []engine.Answer) (list []absence) {
	for _, a := range answers {
		if a.Problem != "" {
			list = append(list, absence{a.Node, a.Problem})
		}
	}
	return list
}

func printAbsences(call *cli.Call, list []absence) {
	for _, a := range list {
		call.Printf("Without %s: %s\n", escape.Line(a.Node), escape.Line(a.Problem))
	}
}

func replyStopped(call *cli.Call, answers []engine.Answer, sentence func(int64) string) {
	reply := struct {
		Stopped int64     `json:"stopped"`
		Missing []absence `json:"missing,omitempty"`
	}{Missing: absencesOf(answers)}
	for _, a := range answers {
		reply.Stopped += a.Stopped
	}
	call.Item(reply)
	call.Printf("%s\n", sentence(reply.Stopped))
	printAbsences(call, reply.Missing)
}

func (h *handlers) startAudit(ctx context.Context, s survey, call *cli.Call) error {
	sample, sampleErr := countOption(call, "--sample", audit.DefaultSample, 1, audit.MaxSample)
	patience, waitErr := h.waitOption(call)
	if err := cmp.Or(sampleErr, waitErr); err != nil {
		return err
	}
	plan := audit.Plan{Who: call.Who(), Sample: int(sample)}
	plan.Rate, _ = strconv.ParseFloat(call.Value("--rate", strconv.Itoa(audit.DefaultRate)), 64) // Check refuses the zero of a failure.
	if len(call.Args) > 0 {
		if err := checkOptionsFirst(call.Args); err != nil {
			return err
		}
		expr, err := (&invalidate.Op{Words: call.Args}).ParseBan()
		if err != nil {
			return rejection(err)
		}
		plan.Filter = expr.Words()
	}
	if err := plan.Check(); err != nil {
		return badArgument("Cannot audit: %v", err)
	}
	answers := s.StartAudit(ctx, plan)
	if problem := answers[0].Problem; problem != "" {
		return cannot("Cannot audit: %s. See cache.audit.report and cache.audit.stop", problem)
	}
	if patience > 0 {
		for i, a := range s.awaitAudit(ctx, patience) {
			if answers[i].Problem == "" { // Only the first answer says why a node takes no part.
				answers[i] = a
			}
		}
	}
	reportOf(answers, defaultRows).reply(call)
	return nil
}

func (h *handlers) reportAudit(ctx context.Context, s survey, call *cli.Call) error {
	limit, limitErr := countOption(call, "--limit", defaultRows, 0, audit.MaxPages)
	patience, waitErr := h.waitOption(call)
	if err := cmp.Or(limitErr, waitErr); err != nil {
		return err
	}
	reportOf(s.awaitAudit(ctx, patience), int(limit)).reply(call)
	return nil
}

func (h *handlers) waitOption(call *cli.Call) (time.Duration, error) {
	patience, err := param.ParseDuration(call.Value("--wait", "0"))
	if err != nil {
		return 0, badArgument("--wait: %v", err)
	}
	if limit := h.Params.Values().CLITimeout; limit > 0 && patience > limit {
		return 0, badArgument("--wait cannot exceed cli_timeout, which is %v", limit)
	}
	return patience, nil
}

// awaitAudit returns the findings once the audit that they report has ended, the time is up, or another run has taken the audit over.
func (s survey) awaitAudit(ctx context.Context, patience time.Duration) []engine.Answer {
	waiting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for waiting.Err() == nil && !s.engine.HasLeftChores() && reportOf(s.AuditProgress(waiting), 0).State == audit.Running {
		wake.Sleep(waiting, auditPoll)
	}
	return s.AuditFindings(ctx)
}

// noAudit is the state of a report that has nothing to say.
const noAudit audit.State = "none"

// An auditReport is the reply of cache.audit and cache.audit.report.
type auditReport struct {
	State   audit.State `json:"state"`
	Started json.Number `json:"started,omitempty"`
	Who     string      `json:"who,omitempty"`
	// Rate is that of all the nodes together.
	Rate float64 `json:"rate,omitempty"`
	audit.Report
	Nodes   []auditNode `json:"nodes,omitempty"`
	Missing []absence   `json:"missing,omitempty"`

	started time.Time
}

type auditNode struct {
	Node  string      `json:"node"`
	State audit.State `json:"state"`
	audit.Counts
}

// reportOf sums up the audit of the first node that has one, over all the nodes that take part in it.
func reportOf(answers []engine.Answer, pages int) *auditReport {
	r := &auditReport{State: noAudit, Missing: absencesOf(answers)}
	var parts []*audit.Findings
	for _, a := range answers {
		f := a.Audit
		switch {
		case a.Problem != "":
			continue
		case f == nil || len(parts) > 0 && f.Plan.ID != parts[0].Plan.ID:
			r.Missing = append(r.Missing, absence{a.Node, "it has no part in this audit"})
			continue
		case len(parts) == 0:
			r.State, r.started, r.Started, r.Who = f.State, f.Started, epoch(f.Started), f.Plan.Who
		case r.State != audit.Running && f.State != audit.Done:
			r.State = f.State
		}
		for i := range f.Evidence.Pages {
			f.Evidence.Pages[i].Node = a.Node
		}
		parts, r.Rate = append(parts, f), r.Rate+f.Plan.Rate
		if a.Node != "" {
			r.Nodes = append(r.Nodes, auditNode{a.Node, f.State, f.Counts})
		}
	}
	if len(parts) == 0 {
		r.Missing = absencesOf(answers)
	}
	r.Report = audit.Summarize(parts)
	r.Pages = r.Pages[:min(len(r.Pages), pages)]
	for i := range r.Pages {
		r.Pages[i].Tags = nil // They would crowd out all else.
	}
	return r
}

func (r *auditReport) reply(call *cli.Call) {
	for i := range r.Pages {
		r.Pages[i].URL = viewOf(call).url(r.Pages[i].URL)
	}
	call.Item(r)
	defer printAbsences(call, r.Missing)
	if r.State == noAudit {
		call.Print("There has been no audit. Start one with cache.audit.\n")
		return
	}
	call.Printf("Audit: %s, started %s by %s, at up to %.4g fetches a second\n", r.State, utc(r.started), escape.Line(r.Who), r.Rate)
	if r.State == audit.Running && r.Checked() == 0 {
		call.Print("Nothing has been checked yet. Follow it with cache.audit.report.\n")
		return
	}
	call.Printf("Checked: %d of a sample of %d, from %s\n", r.Checked(), r.Sampled, objects(int64(r.Eligible)))
	call.Printf("Stale: %d of %d compared (%.1f%%)\n", r.Stale, r.Compared(), 100*r.Share)
	call.Printf("Not compared: %d differ on every fetch, %d failed, %d skipped\n", r.Volatile, r.Failed, r.Skipped)
	printGroups(call, "Tag", r.Tags)
	if r.Unexplained > 0 {
		call.Printf("No tag explains %s\n", plural(int64(r.Unexplained), "stale page"))
	}
	printGroups(call, "URL pattern", r.Patterns)

	rows := [][]string{{"Hits", "Age", "Differs in", "URL"}}
	for _, p := range r.Pages {
		url := p.Host + p.URL
		if len(r.Nodes) > 1 {
			url += " (on " + p.Node + ")"
		}
		rows = append(rows, []string{fmt.Sprint(p.Hits), fmt.Sprintf("%.0fs", p.Age), escape.Line(p.Difference), escape.Line(url)})
	}
	printTable(call, rows)
	if len(r.Nodes) > 1 {
		rows = [][]string{{"Node", "State", "Checked", "Compared", "Stale"}}
		for _, n := range r.Nodes {
			rows = append(rows, []string{escape.Line(n.Node), escape.Line(string(n.State)), fmt.Sprint(n.Checked()), fmt.Sprint(n.Compared()), fmt.Sprint(n.Stale)})
		}
		printTable(call, rows)
	}
}

func printGroups(call *cli.Call, heading string, groups []audit.Group) {
	rows := [][]string{{"Stale", "Compared", heading}}
	for _, g := range groups {
		name := strings.Join(append([]string{g.Name}, g.Alike...), " or ")
		rows = append(rows, []string{fmt.Sprint(g.Stale), fmt.Sprint(g.Compared), escape.Line(name)})
	}
	printTable(call, rows)
}

// printTable sets a table apart from what came before, and leaves out one that has only its heading.
func printTable(call *cli.Call, rows [][]string) {
	if len(rows) > 1 {
		call.Print("\n" + columns.Format(rows))
	}
}
