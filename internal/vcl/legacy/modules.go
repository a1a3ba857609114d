package legacy

import (
	"fmt"
	"slices"

	"cached/internal/vcl/syntax"
)

// successor is today's name for a function of a module.
type successor struct {
	oldModule, oldFunction string
	module, function       string
	// off is a parameter that the old function lacked, and that must be false to match it.
	off string
}

var successors = []successor{
	{oldModule: "boltsort", oldFunction: "sort", module: "std", function: "querysort"},
	{oldModule: "cookie", oldFunction: "filter_except", module: "cookie", function: "keep"},
	{oldModule: "ipcast", oldFunction: "ip", module: "std", function: "ip", off: "resolve"},
	{oldModule: "softpurge", oldFunction: "softpurge", module: "purge", function: "soft"},
}

// followSuccessors moves imports and calls to the modules and functions that replaced them.
func (a *adapter) followSuccessors() {
	calls := map[string]successor{} // by the name that is called
	for _, decl := range a.tree.Decls {
		d, ok := decl.(*syntax.Import)
		if !ok {
			continue
		}
		i := slices.IndexFunc(successors, func(s successor) bool { return s.oldModule == d.Module.Text })
		if i < 0 {
			continue
		}
		s := successors[i]
		if s.module != s.oldModule {
			if a.modules[s.oldModule] != nil {
				continue // The daemon was built with the real thing.
			}
			a.warnings.add(d.Module, fmt.Sprintf("Module %s has been replaced by %s, which is used in its place.", s.oldModule, s.module))
			d.Module.Text = s.module
		}
		calls[key(d.Alias)+"."+s.oldFunction] = s
	}
	if len(calls) == 0 {
		return
	}
	inspectAll(a.tree.Decls, func(n syntax.Node) {
		c, ok := n.(*syntax.Call)
		if !ok {
			return
		}
		s, ok := calls[nameKey(c.Fun)]
		if !ok {
			return
		}
		a.warnings.add(c.Fun, fmt.Sprintf("%s.%s() is now %s.%s().", s.oldModule, s.oldFunction, s.module, s.function))
		c.Fun.(*syntax.Name).Parts[1].Text = s.function
		if s.off != "" {
			c.Args = append(c.Args, syntax.Arg{Name: new(ident(c, s.off)), Value: variable(c, "false")})
		}
	})
}

// std returns a name for the module std that is good anywhere in the program.
func (a *adapter) std(at syntax.Node) string {
	if a.ownStd == nil {
		a.ownStd = &syntax.Import{Span: at.Pos(), Module: ident(at, "std"), Alias: ident(at, a.taken.fresh("std", "module"))}
	}
	return a.ownStd.Alias.Text
}
