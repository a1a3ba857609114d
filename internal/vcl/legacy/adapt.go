package legacy

import (
	"slices"
	"strings"

	"cached/internal/vcl/syntax"
	"cached/vmod"
)

// Adapt rewrites what a program has from older versions of Varnish, and gives it
// a version line if it has none. It returns a warning for each thing that it
// assumed. An error is a *syntax.Error.
func Adapt(t *syntax.Tree, modules map[string]func() *vmod.Module) (warnings []string, err error) {
	defer syntax.Catch(&err)
	a := &adapter{tree: t, modules: modules, taken: namesIn(t)}
	a.followSuccessors()
	isVCL40 := t.Versioned() && t.Decls[0].(*syntax.Version).Number == 40
	// By the time of VCL 4.1, names and types followed today's rules.
	hasOldRules := isVCL40 || !t.Versioned()
	if hasOldRules {
		a.separateNamesakes()
	}
	a.replaceIdioms(isVCL40)
	if !t.Versioned() {
		a.settleVersion()
	}
	if hasOldRules {
		a.joinDottedHeaders()
		a.compareBackendsByName()
	}
	a.spellOutNullHosts()
	a.mendPatterns()
	a.noteDeclinedHits()
	return a.warnings.texts, nil
}

// adapter makes the changes that do not depend on where code runs, in place.
type adapter struct {
	tree     *syntax.Tree
	modules  map[string]func() *vmod.Module
	warnings warnings
	taken    names
	// ownStd is the import that std has added, if any.
	ownStd *syntax.Import
}

// warnings holds what was assumed, each thing at the first place where it was.
type warnings struct {
	texts []string
	said  map[string]bool
}

// maxWarnings keeps the reply to vcl.load short, whatever the program.
const maxWarnings = 50

func (w *warnings) add(at syntax.Node, assumption string) {
	if w.said[assumption] || len(w.texts) == maxWarnings {
		return
	}
	if w.said == nil {
		w.said = map[string]bool{}
	}
	w.said[assumption] = true
	w.texts = append(w.texts, syntax.Errorf(at, "%s", assumption).Hintf("(That was just a warning)").Error())
}

// settleVersion decides which language a program without a version line is in.
func (a *adapter) settleVersion() {
	t := a.tree
	start := syntax.Span{File: t.Files[0]}.First()
	l, lowered := lower(t, &a.warnings)
	number, isModern := modernVersion(t)
	switch {
	case l.era > varnish4:
		t.Decls = lowered
	case isModern:
		t.Decls = slices.Insert(t.Decls, 0, syntax.Decl(&syntax.Version{Span: start.Span, Number: number}))
		line := "vcl 4.0;"
		if number == 41 {
			line = "vcl 4.1;"
		}
		a.warnings.add(start, "The file does not start with a version line, so it is read as if it started with: "+line)
	default:
		t.Decls = lowered
		a.warnings.add(start, "The file has no version line, so it is read as VCL for Varnish 3.")
	}
}

// modernVersion reports whether a program has something that came with VCL 4,
// and returns the lowest version that has all that it uses.
func modernVersion(t *syntax.Tree) (number int, isModern bool) {
	inspectAll(t.Decls, func(n syntax.Node) {
		switch n := n.(type) {
		case *syntax.Version:
			number = max(number, n.Number)
		case *syntax.New:
			number = max(number, 40)
		case *syntax.Sub:
			if isModernSub(key(n.Name)) {
				number = max(number, 40)
			}
		case *syntax.Return:
			if n.Action != nil && (n.Action.Is("synth") || n.Action.Is("purge")) {
				number = max(number, 40)
			}
		case *syntax.Backend:
			if slices.ContainsFunc(n.Fields, func(f syntax.Field) bool { return f.Name.Is("path") }) {
				number = 41
			}
		case *syntax.Name:
			switch name := nameKey(n); {
			case slices.Contains([]string{"local.socket", "local.endpoint", "sess.xid", "resp.do_esi"}, name), strings.Contains(name, `"`):
				number = 41
			case name == "req.method", name == "req.backend_hint":
				number = max(number, 40)
			}
		}
	})
	return number, number > 0
}

// noteDeclinedHits warns of the return that Varnish 6.2 took from vcl_hit. The proxy still has it.
func (a *adapter) noteDeclinedHits() {
	inspectFrom(a.tree, string(inHit), func(n syntax.Node) {
		if r, ok := n.(*syntax.Return); ok && r.Action != nil && (r.Action.Is("miss") || r.Action.Is("fetch")) {
			a.warnings.add(r.Action, "Varnish no longer has return ("+r.Action.Text+") in vcl_hit. "+
				"Here the request waits for a new object from the backend, which replaces the one that was found.")
		}
	})
}
