// Package accept is the VCL module that reduces an Accept header, or one like it, to one of a
// few known values. It has the interface of the module of that name in varnish-modules.
//
// Each rule has a lock for its tokens, which VCL may change at any time.
package accept

import (
	"strconv"
	"strings"
	"sync"

	"cached/vmod"
)

// tokenOverhead is what a token takes in a rule's map, apart from its text.
const tokenOverhead = 160

// Module declares accept.
func Module() *vmod.Module {
	self, text := vmod.Self[rule](), vmod.Text.Param("string")
	return &vmod.Module{Name: "accept", Classes: []vmod.Class{vmod.NewClass[rule](
		vmod.Func1("rule", vmod.Object[rule](), text, newRule),
		vmod.Proc2("add", self, text, add).Effect(),
		vmod.Proc2("remove", self, text, remove).Effect(),
		vmod.Func2("filter", vmod.Text, self, text, filter),
	)}}
}

type rule struct {
	fallback string
	account  vmod.Account

	mu     sync.RWMutex
	tokens map[string]string // from lower case to the spelling that was added
}

func newRule(ctx vmod.Context, fallback string) *rule {
	return &rule{fallback: strings.Clone(fallback), account: ctx.Loading().NewAccount(), tokens: make(map[string]string)}
}

// lower returns a token in lower case, which is valid until the next use of ctx.
func lower(ctx vmod.Context, token string) []byte {
	key := append(ctx.Buffer(), token...)
	for i, c := range key {
		if 'A' <= c && c <= 'Z' {
			key[i] += 'a' - 'A'
		}
	}
	return key
}

func sizeOf(token string) int64 { return int64(tokenOverhead + 2*len(token)) }

func add(ctx vmod.Context, r *rule, token string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	key := string(lower(ctx, token))
	if token == "" || r.tokens[key] != "" || ctx.Failed() {
		return
	}
	charged := r.account.Charge(sizeOf(token))
	if !charged {
		ctx.Fail("accept: no room for another token in the memory that -s allows")
		return
	}
	r.tokens[key] = strings.Clone(token)
}

func remove(ctx vmod.Context, r *rule, token string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if key := string(lower(ctx, token)); r.tokens[key] != "" && !ctx.Failed() {
		delete(r.tokens, key)
		r.account.Refund(sizeOf(token))
	}
}

func filter(ctx vmod.Context, r *rule, list string) string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	best, bestWeight := r.fallback, 0.0
	for rest := trim(list); rest != ""; rest = trim(rest) {
		var element string
		element, rest, _ = strings.Cut(rest, ",")
		token, weight, ok := parseElement(element)
		if !ok {
			return r.fallback
		}
		if known := r.tokens[string(lower(ctx, token))]; known != "" && weight > bestWeight {
			best, bestWeight = known, weight
		}
	}
	return best
}

const blanks = " \t\r\n\v\f"

func trim(s string) string { return strings.Trim(s, blanks) }

func isWord(s string) bool { return s != "" && !strings.ContainsAny(s, blanks+"=") }

// parseElement reads "token; name=value; ...". Only a q that comes first is a weight.
func parseElement(element string) (token string, weight float64, ok bool) {
	token, rest, more := strings.Cut(element, ";")
	token, weight = trim(token), 1
	for first := true; more; first = false {
		var parameter string
		parameter, rest, more = strings.Cut(rest, ";")
		name, value, _ := strings.Cut(trim(parameter), "=")
		if !isWord(name) || !isWord(value) {
			return "", 0, false
		}
		if first && name == "q" {
			var err error
			weight, err = strconv.ParseFloat(value, 64)
			if err != nil || weight > 1 || value[0] != '0' && value[0] != '1' || strings.ContainsAny(value, "xX") {
				return "", 0, false
			}
		}
	}
	return token, weight, isWord(token)
}
