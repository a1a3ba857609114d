package check

import (
	"maps"
	"slices"
	"strings"

	"cached/internal/vcl/syntax"
)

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
