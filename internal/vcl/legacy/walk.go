package legacy

import "cached/internal/vcl/syntax"

// inspect calls visit for each statement and expression in n, parents first. A
// visit may change its node in place, and the walk goes on with what it left.
func inspect(n syntax.Node, visit func(syntax.Node)) {
	visit(n)
	switch n := n.(type) {
	case *syntax.Sub:
		inspect(n.Body, visit)
	case *syntax.Block:
		inspectAll(n.Stmts, visit)
	case *syntax.If:
		for _, branch := range n.Branches {
			inspect(branch.Cond, visit)
			inspect(branch.Body, visit)
		}
		if n.Else != nil {
			inspect(n.Else, visit)
		}
	case *syntax.Set:
		inspect(n.Target, visit)
		inspect(n.Value, visit)
	case *syntax.Unset:
		inspect(n.Target, visit)
	case *syntax.Return:
		inspectAll(n.Args, visit)
	case *syntax.Command:
		inspectAll(n.Args, visit)
	case *syntax.New:
		inspect(n.Constructor, visit)
	case *syntax.Do:
		inspect(n.Call, visit)
	case *syntax.Paren:
		inspect(n.X, visit)
	case *syntax.Unary:
		inspect(n.X, visit)
	case *syntax.Selector:
		inspect(n.X, visit)
	case *syntax.Binary:
		inspect(n.X, visit)
		inspect(n.Y, visit)
	case *syntax.Call:
		inspect(n.Fun, visit)
		for _, arg := range n.Args {
			inspect(arg.Value, visit)
		}
	}
}

func inspectAll[N syntax.Node](list []N, visit func(syntax.Node)) {
	for _, n := range list {
		inspect(n, visit)
	}
}

// inspectFrom is inspect for a built-in sub and, once each, the subs that it reaches.
func inspectFrom(t *syntax.Tree, entry string, visit func(syntax.Node)) {
	subs := map[string][]*syntax.Sub{}
	for _, decl := range t.Decls {
		if sub, ok := decl.(*syntax.Sub); ok {
			subs[key(sub.Name)] = append(subs[key(sub.Name)], sub)
		}
	}
	for queue := []string{entry}; len(queue) > 0; queue = queue[1:] {
		bodies := subs[queue[0]]
		delete(subs, queue[0])
		inspectAll(bodies, func(n syntax.Node) {
			if call, ok := n.(*syntax.CallSub); ok {
				queue = append(queue, nameKey(call.Sub))
			}
			visit(n)
		})
	}
}
