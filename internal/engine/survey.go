package engine

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"

	"cached/internal/audit"
	"cached/internal/cluster"
	"cached/internal/refill"
)

// Each node refills and audits its own objects. A survey has them all act or report at once.

// maxSurveyed is how many stale pages or refills the nodes send for one report, all together.
const maxSurveyed = 8000

// A query is what a node is asked. Its JSON form is sent, so fields are only ever added.
type query struct {
	StartAudit  *audit.Plan `json:"start_audit,omitempty"`
	StopAudit   bool        `json:"stop_audit,omitempty"`
	StopRefills bool        `json:"stop_refills,omitempty"`
	// These ask for the findings and for the refills, with so many pages or jobs.
	Audit   *int `json:"audit,omitempty"`
	Refills *int `json:"refills,omitempty"`
}

// An Answer is what one node has said in a survey. Its JSON form is sent.
type Answer struct {
	// Node is empty unless the daemon is in a cluster.
	Node string `json:"-"`
	// Problem is why the node has not done what was asked.
	Problem string `json:"problem,omitempty"`
	// Stopped counts the audits, or the pages of refills, that it has given up.
	Stopped int64 `json:"stopped,omitempty"`
	// Audit is nil if the node has made none.
	Audit *audit.Findings `json:"audit,omitempty"`
	// Jobs are the first of its refills. Pages sums up all that are listed there.
	Jobs  []refill.Progress `json:"jobs,omitempty"`
	Pages refill.Counts     `json:"pages,omitzero"`
}

func (e *Engine) answer(q *query) (a Answer) {
	c := &e.chores
	if q.StartAudit != nil {
		if err := c.auditor.Start(*q.StartAudit); err != nil {
			a.Problem = err.Error()
		}
	}
	if q.StopAudit {
		a.Stopped = oneIf(c.auditor.Stop())
	}
	if q.StopRefills {
		a.Stopped = c.refills.Stop()
	}
	if q.Audit != nil {
		a.Audit = c.auditor.Findings(*q.Audit)
	}
	if q.Refills != nil {
		jobs := c.refills.Jobs()
		for _, job := range jobs {
			a.Pages.Add(job.Counts)
		}
		a.Jobs = jobs[:min(max(*q.Refills, 0), len(jobs))]
	}
	return a
}

// answerPeer is the Answer of the engine's node.
func (e *Engine) answerPeer(text []byte) []byte {
	var q query
	a := Answer{Problem: "it cannot read the question"}
	if json.Unmarshal(text, &q) == nil {
		a = e.answer(&q)
	}
	text, _ = json.Marshal(a) // It holds only texts, finite numbers and recent times.
	return text
}

// A Survey is the nodes that a command is for. Its methods return their answers, this node's first.
type Survey struct {
	engine *Engine
	peers  []cluster.Member
}

// Survey is for the live nodes of the cluster, or for this one alone if local is set or there is no cluster.
func (e *Engine) Survey(ctx context.Context, local bool) (*Survey, error) {
	if local || e.Node() == nil {
		return &Survey{engine: e}, nil
	}
	peers, err := e.Node().Peers(ctx)
	if err != nil {
		return nil, fmt.Errorf("the other nodes cannot be listed: %w", err)
	}
	return &Survey{e, peers}, nil
}

// size counts the nodes that can take part.
func (s *Survey) size() int {
	n := 1
	for _, peer := range s.peers {
		n += int(oneIf(peer.Answers))
	}
	return n
}

func (s *Survey) ask(ctx context.Context, q *query) []Answer {
	e := s.engine
	answers := []Answer{e.answer(q)}
	if e.Node() != nil {
		answers[0].Node = e.Cluster.Node
	}
	if len(s.peers) == 0 || answers[0].Problem != "" {
		return answers
	}
	text, _ := json.Marshal(q) // It holds only texts and finite numbers.
	texts, err := e.Node().Query(ctx, s.peers, text)
	for i, peer := range s.peers {
		var a Answer
		switch {
		case !peer.Answers:
			a.Problem = "it runs an earlier release"
		case err != nil:
			a.Problem = err.Error()
		case texts[i] == nil:
			a.Problem = "it does not answer"
		case json.Unmarshal(texts[i], &a) != nil:
			a = Answer{Problem: "its answer is unreadable"}
		}
		a.Node = peer.Name
		answers = append(answers, a)
	}
	return answers
}

// StartAudit shares the plan's rate among the nodes, and gives it an id. If this node has a problem, no other is asked.
func (s *Survey) StartAudit(ctx context.Context, plan audit.Plan) []Answer {
	plan.ID, plan.Rate = rand.Uint64(), plan.Rate/float64(s.size())
	return s.ask(ctx, &query{StartAudit: &plan, Audit: new(0)})
}

// StopAudit ends the audits under way.
func (s *Survey) StopAudit(ctx context.Context) []Answer { return s.ask(ctx, &query{StopAudit: true}) }

// AuditProgress gets the findings without their evidence.
func (s *Survey) AuditProgress(ctx context.Context) []Answer {
	return s.ask(ctx, &query{Audit: new(0)})
}

// AuditFindings gets the findings.
func (s *Survey) AuditFindings(ctx context.Context) []Answer {
	return s.ask(ctx, &query{Audit: new(max(maxSurveyed/s.size(), 1))})
}

// Refills gets up to so many of each node's refills.
func (s *Survey) Refills(ctx context.Context, jobs int) []Answer {
	return s.ask(ctx, &query{Refills: new(min(jobs, max(maxSurveyed/s.size(), 1)))})
}

// StopRefills gives up all that have not ended.
func (s *Survey) StopRefills(ctx context.Context) []Answer {
	return s.ask(ctx, &query{StopRefills: true})
}
