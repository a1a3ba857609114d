package check

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"cached/internal/backend"
	"cached/internal/txn"
	"cached/internal/vcl/syntax"
	"cached/internal/wire/header"
	"cached/vmod"
)

const (
	// maxHeaderName is Varnish's limit on a header's name in VCL.
	maxHeaderName = 126
	// maxNameParts is the most dotted parts that any symbol's name has.
	maxNameParts = 3
)

// symbolKind is what a name stands for, in the words of Varnish's messages.
type symbolKind string

const (
	symbolACL      symbolKind = "acl"
	symbolAction   symbolKind = "action"
	symbolBackend  symbolKind = "backend"
	symbolFunc     symbolKind = "func"
	symbolHeaders  symbolKind = "none"
	symbolInstance symbolKind = "instance"
	symbolModule   symbolKind = "vmod"
	symbolProbe    symbolKind = "probe"
	symbolReserved symbolKind = "reserved"
	symbolSub      symbolKind = "sub"
	symbolVar      symbolKind = "var"
)

type symbol struct {
	name string
	kind symbolKind
	// defined and firstUse have no File until that happens.
	defined, firstUse syntax.Span
	exempt            bool // from having to be used

	// What it stands for, according to kind.
	variable int
	value    Expr // of a store, an ACL, a backend, a probe or an object
	sub      *Sub
	module   *vmod.Module
}

func (s *symbol) isDefined() bool { return s.defined.File != nil }

func (s *symbol) markUsed(at syntax.Node) {
	if s.firstUse.File == nil {
		s.firstUse = at.Pos()
	}
}

func (c *checker) add(sym *symbol) *symbol {
	key := strings.ToLower(sym.name)
	c.symbols[key] = append(c.symbols[key], sym)
	if !sym.exempt {
		c.declared = append(c.declared, sym)
	}
	return sym
}

func (c *checker) predeclare(builtin *syntax.Tree) {
	c.symbols = make(map[string][]*symbol, 2*len(c.env.Variables))
	words := func(kind symbolKind, names ...string) {
		for _, name := range names {
			c.add(&symbol{name: name, kind: kind, exempt: true})
		}
	}
	words(symbolAction, "ban", "call", "hash_data", "if", "new", "return", "set", "synthetic", "unset")
	words(symbolFunc, "default", "false", "regsub", "regsuball", "true")
	if c.program.Version >= 41 {
		words(symbolReserved, "acl", "backend", "import", "probe", "sub", "vcl")
	}
	for i, v := range c.env.Variables {
		if !v.Absent && (v.Version == 0 || v.Version == c.program.Version) {
			sym := c.add(&symbol{name: v.Name, kind: symbolVar, variable: i, exempt: true})
			if v.Kind == KindHeader {
				sym.kind = symbolHeaders
			}
		}
	}
	for _, name := range c.env.Stores {
		c.add(&symbol{name: "storage." + name, kind: symbolVar, value: &StoreRef{typed{KindStore}, name}, exempt: true})
	}
	for _, d := range builtin.Decls {
		if d, ok := d.(*syntax.Sub); ok {
			sym := c.addSub(d.Name)
			sym.sub.builtin, sym.exempt = true, true
		}
	}
	for step := range txn.Sub(txn.NumSubs) {
		c.program.Entries[step] = c.lookup(step.String()).sub
	}
}

func (c *checker) lookup(name string) *symbol {
	if found := c.symbols[strings.ToLower(name)]; found != nil {
		return found[0]
	}
	return nil
}

// lookupKind finds a symbol that must be of the given kind. VCL 4.0 lets things
// of different kinds share a name, so there the others are passed over.
func (c *checker) lookupKind(name syntax.Token, kind symbolKind) *symbol {
	for _, sym := range c.symbols[strings.ToLower(name.Text)] {
		if sym.kind == kind {
			return sym
		}
		if c.program.Version >= 41 || sym.name == "default" {
			panic(wrongKind(name, name.Text, sym, kind))
		}
	}
	return nil
}

func wrongKind(at syntax.Node, name string, sym *symbol, want symbolKind) *syntax.Error {
	err := syntax.RangeErrorf(at, "Symbol '%s' has wrong type (%s), expected %s:\nAt: ", name, sym.kind, want)
	switch {
	case sym.isDefined():
		return err.Notef(sym.defined, "Symbol was defined here: ")
	case sym.firstUse.File != nil && !sym.exempt:
		return err.Notef(sym.firstUse, "Symbol was declared here: ")
	}
	return err.Hintf("Symbol was builtin")
}

// misused is the error for a name that stands for something else than it must.
// To VCL 4.0, in which kinds can share a name, the right one is merely missing.
func (c *checker) misused(name *syntax.Name, sym *symbol, want symbolKind) *syntax.Error {
	if c.program.Version < 41 {
		return c.notFound(name)
	}
	return wrongKind(name, name.String(), sym, want)
}

func hasReservedPrefix(name string) bool {
	return len(name) >= 4 && strings.EqualFold(name[:4], "vcl_")
}

func (c *checker) refuseReservedPrefix(name syntax.Token) {
	if c.program.Version >= 41 && hasReservedPrefix(name.Text) {
		panic(syntax.Errorf(name, "Symbols named 'vcl_*' are reserved.\nAt: "))
	}
}

// declare makes the symbol for an ACL, a backend, a probe or an object. The first
// three may be used before they are defined, so it starts with an empty value.
func (c *checker) declare(name syntax.Token, kind symbolKind) *symbol {
	c.refuseReservedPrefix(name)
	sym := &symbol{name: name.Text, kind: kind}
	switch kind {
	case symbolACL:
		sym.value = &ACLRef{typed{KindACL}, new(ACL)}
	case symbolBackend:
		sym.value = &BackendRef{typed{KindBackend}, new(Backend)}
	case symbolProbe:
		sym.value = constant(probeType, new(backend.Probe))
	default:
		sym.value, sym.exempt = &objectRef{typed{KindInstance}, &Object{Name: name.Text}}, true
	}
	return c.add(sym)
}

func (c *checker) define(name syntax.Token, kind symbolKind) *symbol {
	sym := c.lookup(name.Text)
	switch {
	case sym == nil:
		sym = c.declare(name, kind)
	case sym.isDefined() && sym.kind == kind:
		title := strings.ToUpper(string(kind[:1])) + string(kind[1:])
		panic(syntax.Errorf(name, "%s '%s' redefined.", title, name.Text).Notef(sym.defined, "First definition:"))
	case sym.isDefined():
		panic(syntax.Errorf(name, "Name '%s' already defined.", name.Text).Notef(sym.defined, "First definition:"))
	case sym.kind != kind:
		panic(syntax.Errorf(name, "Name %s must have type '%s'.", name.Text, sym.kind))
	}
	sym.defined = name.Span
	return sym
}

// longestSymbol finds the symbol that the most leading parts of name spell, and
// returns the parts after it.
func (c *checker) longestSymbol(name *syntax.Name) (sym *symbol, rest []syntax.Token) {
	key := ""
	for i, part := range name.Parts[:min(len(name.Parts), maxNameParts)] {
		if part.Kind != syntax.Ident {
			break
		}
		if i > 0 {
			key += "."
		}
		key += strings.ToLower(part.Text)
		found := c.symbols[key]
		if found == nil {
			continue
		}
		sym, rest = found[0], name.Parts[i+1:]
		if last := found[len(found)-1]; last.kind == symbolModule && len(rest) > 0 {
			sym = last
		}
	}
	return sym, rest
}

// headerRef resolves the name that follows a set of headers such as req.http.
func (c *checker) headerRef(headers *symbol, part syntax.Token) txn.HeaderRef {
	name := part.Text
	if part.Kind == syntax.String && c.program.Version < 41 {
		panic(syntax.Errorf(part, "Quoted headers are available for VCL >= 4.1.\nAt: "))
	}
	if len(name) > maxHeaderName {
		panic(syntax.Errorf(part, "HTTP header (%.20s..) is too long.", name))
	}
	if name == "" {
		panic(syntax.Errorf(part, "The name of a header cannot be empty."))
	}
	for i := range len(name) {
		if !header.IsToken(name[i : i+1]) {
			quoted := strconv.Quote(name[i : i+1])
			panic(syntax.Errorf(part, "Invalid character '%s' in header name.", quoted[1:len(quoted)-1]))
		}
	}
	ref := txn.HeaderRef{Owner: c.env.Variables[headers.variable].Owner, Name: strings.ToLower(name)}
	if _, seen := c.headerNames[ref]; !seen {
		c.headerNames[ref] = name
	}
	ref.Name = c.headerNames[ref]
	return ref
}

func (c *checker) notFound(name *syntax.Name) *syntax.Error {
	text := name.String()
	var only string
	for _, v := range c.env.Variables {
		if strings.EqualFold(v.Name, text) && v.Version != 0 && v.Version != c.program.Version {
			only = fmt.Sprintf(" (Only available when %s <= VCL syntax)", versionText(v.Version))
			if v.Version < c.program.Version {
				only = fmt.Sprintf(" (Only available when VCL syntax <= %s)", versionText(v.Version))
			}
		}
	}
	err := syntax.RangeErrorf(name, "Symbol not found: '%s'%s\nAt: ", text, only)
	if first := name.Parts[0].Text; c.env.Modules[first] != nil && c.lookup(first) == nil && len(name.Parts) > 1 {
		return err.Hintf("Put \"import %s;\" before it.", first)
	}
	return c.suggestSymbol(err, name)
}

// compareNames gives the order in which Varnish looks for errors.
func compareNames(a, b string) int { return strings.Compare(strings.ToLower(a), strings.ToLower(b)) }

// excuseUnused takes each "unused NAME;" for a reference.
func (c *checker) excuseUnused() {
	for _, name := range c.excused {
		found := c.symbols[strings.ToLower(name.Text)]
		if found == nil {
			panic(c.notFound(syntax.NewName(name.Span, name.Text)))
		}
		for _, sym := range found {
			if !slices.Contains([]symbolKind{symbolACL, symbolBackend, symbolProbe, symbolSub}, sym.kind) {
				panic(syntax.Errorf(name, "Symbol '%s' cannot follow 'unused'.", sym.name))
			}
			sym.markUsed(name)
		}
	}
}

// checkReferences reports what is used but not defined, and the reverse.
func (c *checker) checkReferences() {
	slices.SortStableFunc(c.declared, func(a, b *symbol) int { return compareNames(a.name, b.name) })
	var unused []*symbol
	for _, sym := range c.declared {
		switch {
		case sym.exempt:
		case !sym.isDefined():
			err := syntax.Errorf(sym.firstUse, "Undefined %s %s, first reference:", sym.kind, sym.name)
			panic(suggest(err, sym.name, c.definedNames(sym.kind)))
		case sym.firstUse.File == nil:
			unused = append(unused, sym)
		}
	}
	const complaint = "Unused %s %s, defined:"
	for _, sym := range unused {
		if !c.env.AllowUnused {
			panic(syntax.Errorf(sym.defined, complaint, sym.kind, sym.name).Hintf("If that is meant, write: unused %s;", sym.name))
		}
		c.warnf(sym.defined, complaint, sym.kind, sym.name)
	}
}

func (c *checker) definedNames(kind symbolKind) []string {
	var names []string
	for _, sym := range c.declared {
		if sym.kind == kind && sym.isDefined() {
			names = append(names, sym.name)
		}
	}
	return names
}

// maxSuggested is the longest name for which a near one is sought.
const maxSuggested = 64

// modernForms says how VCL 4 writes what Varnish 2 and 3 wrote otherwise.
var modernForms = map[string]string{
	"ban_url":          `ban("req.url ~ " + PATTERN);`,
	"bereq.request":    "bereq.method",
	"beresp.cacheable": "beresp.uncacheable, with the opposite sense",
	"beresp.response":  "beresp.reason",
	"client.port":      "std.port(client.ip)",
	"error":            `return (synth(STATUS, "reason"));`,
	"esi":              "set beresp.do_esi = true;",
	"hit_for_pass":     "return (pass(DURATION));",
	"obj.response":     "resp.reason in vcl_synth and obj.reason in vcl_hit",
	"purge":            "return (purge); in vcl_recv, or ban(EXPRESSION);",
	"purge_url":        `ban("req.url ~ " + PATTERN);`,
	"remove":           "unset",
	"req.backend":      "req.backend_hint",
	"req.request":      "req.method",
	"resp.response":    "resp.reason",
	"restart":          "return (restart);",
	"rollback":         "std.rollback(req);",
	"server.port":      "std.port(server.ip)",
	"vcl_error":        "vcl_synth, and vcl_backend_error for failed fetches",
	"vcl_fetch":        "vcl_backend_response",
}

// suggest adds to err the modern form of name, or the candidate nearest to it.
func suggest(err *syntax.Error, name string, candidates []string) *syntax.Error {
	lower := strings.ToLower(name)
	if form, ok := modernForms[lower]; ok {
		return err.Hintf("Since VCL 4.0 '%s' is written: %s", name, form)
	}
	if len(name) > maxSuggested {
		return err
	}
	best, bestDistance := "", min(1+(len(name)+1)/4, 3)
	for _, candidate := range candidates {
		if candidate == name || len(candidate) > len(name)+bestDistance {
			continue
		}
		if d := editDistance(lower, strings.ToLower(candidate)); d < bestDistance {
			best, bestDistance = candidate, d
		}
	}
	if best == "" {
		return err
	}
	return err.Hintf("Did you mean '%s'?", best)
}

// suggestSymbol is suggest among all that a dotted name could be.
func (c *checker) suggestSymbol(err *syntax.Error, name *syntax.Name) *syntax.Error {
	var names []string
	for _, key := range sortedKeys(c.symbols) {
		for _, sym := range c.symbols[key] {
			switch sym.kind {
			case symbolHeaders:
				names = append(names, sym.name+"."+name.Parts[len(name.Parts)-1].Text)
			case symbolModule:
				for _, f := range sym.module.Functions {
					names = append(names, sym.name+"."+f.Name)
				}
				for _, class := range sym.module.Classes {
					names = append(names, sym.name+"."+class.Constructor.Name)
				}
			default:
				names = append(names, sym.name)
			}
		}
	}
	return suggest(err, name.String(), names)
}

// editDistance counts the insertions, deletions, changes and swaps of
// neighbours that turn a into b.
func editDistance(a, b string) int {
	older, old, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := 1; i <= len(a); i++ {
		older, old, row = old, row, older
		row[0] = i
		for j := 1; j <= len(b); j++ {
			change := 1
			if a[i-1] == b[j-1] {
				change = 0
			}
			row[j] = min(old[j]+1, row[j-1]+1, old[j-1]+change)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], older[j-2]+1)
			}
		}
	}
	return row[len(b)]
}

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }
