package check

import (
	"fmt"
	"slices"
	"strings"

	"cached/internal/txn"
	"cached/internal/vcl/syntax"
	"cached/vmod"
)

// Limits on what one call of a built-in subroutine can cost.
const (
	// MaxCallDepth bounds subroutines calling each other.
	MaxCallDepth = 200
	// maxReach bounds the statements that a subroutine reaches, a called one
	// counting once for each call. VCL has no loops, but thirty subroutines that
	// each call the next one twice are as good as one. A statement can be of any
	// length, so each else-if arm and binary operator counts as one more.
	maxReach = 10_000_000
)

// legalReturns lists the actions with which each built-in subroutine may end.
var legalReturns = [txn.NumSubs][]txn.Action{
	txn.SubRecv: {
		txn.ActionFail, txn.ActionHash, txn.ActionPass, txn.ActionPipe, txn.ActionPurge,
		txn.ActionRestart, txn.ActionSynth, txn.ActionVCL,
	},
	txn.SubPipe:  {txn.ActionFail, txn.ActionPipe, txn.ActionSynth},
	txn.SubPass:  {txn.ActionFail, txn.ActionFetch, txn.ActionRestart, txn.ActionSynth},
	txn.SubHash:  {txn.ActionFail, txn.ActionLookup},
	txn.SubPurge: {txn.ActionFail, txn.ActionRestart, txn.ActionSynth},
	txn.SubMiss:  {txn.ActionFail, txn.ActionFetch, txn.ActionPass, txn.ActionRestart, txn.ActionSynth},
	txn.SubHit: {
		txn.ActionDeliver, txn.ActionFail, txn.ActionFetch, txn.ActionMiss, txn.ActionPass, txn.ActionRestart, txn.ActionSynth,
	},
	txn.SubDeliver:      {txn.ActionDeliver, txn.ActionFail, txn.ActionRestart, txn.ActionSynth},
	txn.SubSynth:        {txn.ActionDeliver, txn.ActionFail, txn.ActionRestart},
	txn.SubBackendFetch: {txn.ActionAbandon, txn.ActionError, txn.ActionFail, txn.ActionFetch},
	txn.SubBackendRefresh: {
		txn.ActionAbandon, txn.ActionBeresp, txn.ActionError, txn.ActionFail, txn.ActionMerge, txn.ActionObjStale, txn.ActionRetry,
	},
	txn.SubBackendResponse: {
		txn.ActionAbandon, txn.ActionDeliver, txn.ActionError, txn.ActionFail, txn.ActionPass, txn.ActionRetry,
	},
	txn.SubBackendError: {txn.ActionAbandon, txn.ActionDeliver, txn.ActionFail, txn.ActionRetry},
	txn.SubInit:         {txn.ActionFail, txn.ActionOK},
	txn.SubFini:         {txn.ActionOK},
}

// LegalReturns returns the actions with which a built-in subroutine may end.
func LegalReturns(step txn.Sub) []txn.Action { return slices.Clone(legalReturns[step]) }

// access is a way to use something, named by the complaint when it is not allowed.
type access string

const (
	reading   access = "Not available"
	writing   access = "Cannot be set"
	unsetting access = "Cannot be unset"
	acting    access = "Not a valid action"
)

// use is a part of a subroutine that is allowed only under some built-in ones.
type use struct {
	at      syntax.Span
	access  access
	allowed vmod.Subs
	// readable is where a variable that is being set can be read.
	readable vmod.Subs
}

type returnUse struct {
	at     syntax.Span
	action txn.Action
}

type callUse struct {
	at             syntax.Span
	caller, callee *Sub
}

// trace adds the call to an error about what it leads to.
func (call callUse) trace(err *syntax.Error) *syntax.Error {
	return err.Notef(call.at, "\n...called from %q", call.caller.name.Text)
}

func (c *checker) note(u use) {
	if u.allowed != vmod.AllSubs {
		c.current.uses = append(c.current.uses, u)
	}
}

// summary is what holds for a subroutine together with all that it calls.
type summary struct {
	returnsFit, usesFit vmod.Subs // the built-in subroutines under which it is legal
	depth, reach        int
	done                bool
}

type graph map[*Sub]*summary

// checkCallGraph visits each subroutine once. Only to explain an error does it
// walk down from a built-in one.
func (c *checker) checkCallGraph() {
	slices.SortFunc(c.subs, func(a, b *Sub) int { return compareNames(a.name.Text, b.name.Text) })
	g := graph{}
	for _, sub := range c.subs {
		g.summarize(sub, nil)
	}
	for step := range txn.Sub(txn.NumSubs) {
		if sub := c.program.Entries[step]; !step.In(g[sub].returnsFit) {
			var legal strings.Builder
			for _, action := range legalReturns[step] {
				fmt.Fprintf(&legal, " %q", action)
			}
			panic(g.explainReturn(sub, step).Hintf("\n...which is the %q subroutine\nLegal returns are:%s", step, &legal))
		}
	}
	for step := range txn.Sub(txn.NumSubs) {
		if sub := c.program.Entries[step]; !step.In(g[sub].usesFit) {
			panic(g.explainUse(sub, step, true))
		}
	}
	for _, sub := range c.subs {
		if g[sub].returnsFit&g[sub].usesFit == 0 {
			panic(syntax.Errorf(sub.name, "Impossible Subroutine").
				Hintf("No built-in subroutine allows all that it does."))
		}
	}
}

// summarize follows the calls of sub, which was reached through path.
func (g graph) summarize(sub *Sub, path []callUse) *summary {
	if s := g[sub]; s != nil {
		if !s.done {
			err := syntax.Errorf(sub.name, "Subroutine recurses on")
			for _, call := range slices.Backward(path) {
				err = call.trace(err)
			}
			panic(err.Hintf("A subroutine may not call itself, directly or through others."))
		}
		return s
	}
	s := &summary{returnsFit: vmod.AllSubs, usesFit: vmod.AllSubs, reach: sub.size}
	g[sub] = s
	for _, r := range sub.returns {
		for step := range txn.Sub(txn.NumSubs) {
			if !slices.Contains(legalReturns[step], r.action) {
				s.returnsFit &^= step.Set()
			}
		}
	}
	for _, u := range sub.uses {
		s.usesFit &= u.allowed
	}
	for _, call := range sub.calls {
		if len(path) >= MaxCallDepth {
			panic(tooDeep(call))
		}
		callee := g.summarize(call.callee, append(path, call))
		s.returnsFit &= callee.returnsFit
		s.usesFit &= callee.usesFit
		s.depth = max(s.depth, callee.depth+1)
		if s.depth > MaxCallDepth {
			panic(tooDeep(call))
		}
		s.reach += callee.reach
		if s.reach > maxReach {
			panic(syntax.Errorf(call.at, "Subroutine '%s' reaches more than %d statements through its calls.", sub.name.Text, maxReach))
		}
	}
	s.done = true
	return s
}

func tooDeep(call callUse) *syntax.Error {
	return syntax.Errorf(call.at, "Subroutine calls are nested more than %d deep.", MaxCallDepth)
}

func (g graph) explainReturn(sub *Sub, step txn.Sub) *syntax.Error {
	for _, r := range sub.returns {
		if !slices.Contains(legalReturns[step], r.action) {
			err := syntax.Errorf(r.at, "Invalid return %q", r.action).Notef(sub.name, "\n...in subroutine %q", sub.name.Text)
			if step == txn.SubRecv && r.action == txn.ActionLookup {
				err = err.Hintf("Since VCL 4.0 this is written: return (hash);")
			}
			return err
		}
	}
	call := sub.calls[slices.IndexFunc(sub.calls, func(c callUse) bool { return !step.In(g[c.callee].returnsFit) })]
	return call.trace(g.explainReturn(call.callee, step))
}

func (g graph) explainUse(sub *Sub, step txn.Sub, isEntry bool) *syntax.Error {
	for _, u := range sub.uses {
		if !step.In(u.allowed) {
			err := u.refusal(step, isEntry)
			if !isEntry {
				err = err.Notef(sub.name, "\n...in subroutine %q", sub.name.Text)
			}
			return err
		}
	}
	call := sub.calls[slices.IndexFunc(sub.calls, func(c callUse) bool { return !step.In(g[c.callee].usesFit) })]
	err := call.trace(g.explainUse(call.callee, step, false))
	if isEntry {
		err = err.Hintf("\n...which is the %q subroutine", step)
	}
	return err
}

func (u use) refusal(step txn.Sub, isEntry bool) *syntax.Error {
	if u.access == writing && u.allowed == 0 {
		switch {
		case u.readable == 0:
			return syntax.RangeErrorf(u.at, "Variable cannot be set.")
		case step.In(u.readable):
			return syntax.RangeErrorf(u.at, "Variable is read only.")
		}
		u.access, u.allowed = reading, u.readable
	}
	preposition := "from"
	if isEntry {
		preposition = "in"
	}
	err := syntax.RangeErrorf(u.at, "%s %s subroutine '%s'.", u.access, preposition, step)
	if u.allowed == 0 {
		return err
	}
	return err.Hintf("It is allowed in: %s.", txn.SubNames(u.allowed))
}
