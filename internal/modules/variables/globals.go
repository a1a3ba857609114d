package variables

import (
	"strings"
	"sync"

	"cached/vmod"
)

// entryOverhead is what a global variable takes in the map, apart from its texts.
const entryOverhead = 160

// globals are the variables that all transactions share.
type globals struct {
	account vmod.Account

	mu     sync.RWMutex
	values map[string]string
}

func newGlobals(account vmod.Account) *globals {
	return &globals{account: account, values: make(map[string]string)}
}

func sizeOf(key, value string) int64 { return int64(entryOverhead + len(key) + len(value)) }

func (g *globals) get(key vmod.Str) (value vmod.Str) {
	if key.IsSet {
		g.mu.RLock()
		defer g.mu.RUnlock()
		value.Text, value.IsSet = g.values[key.Text]
	}
	return value
}

// set leaves the variable unset if there is no room for its value: the old one would be
// wrong, and to fail would take down every request that sets one.
func (g *globals) set(ctx vmod.Context, key, value vmod.Str) {
	if !key.IsSet || ctx.Failed() {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	var held, needed int64
	if old, ok := g.values[key.Text]; ok {
		held = sizeOf(key.Text, old)
	}
	if value.IsSet {
		needed = sizeOf(key.Text, value.Text)
	}
	if needed > held {
		charged := g.account.Charge(needed - held)
		if !charged {
			ctx.WriteLog(vmod.TagError, "var.global_set(): no room in the memory that -s allows, so this is now unset: "+key.Text)
			needed = 0
		}
	}
	if needed < held {
		g.account.Refund(held - needed)
	}
	if needed == 0 {
		delete(g.values, key.Text)
	} else {
		g.values[strings.Clone(key.Text)] = strings.Clone(value.Text)
	}
}
