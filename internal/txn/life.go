package txn

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"cached/internal/base/panics"
	"cached/memory"
	"cached/vmod"
)

// Life is what the modules of one VCL have attached to it, from vcl_init to vcl_fini.
// It implements vmod.VCL. Only one goroutine at a time uses it.
type Life struct {
	Added *Backends

	name     string
	budget   *memory.Budget
	shared   *SharedState
	onPanic  panics.Reporter
	hooks    []vmod.Hooks
	reserved memory.Reservation

	stop    context.CancelFunc // nil while cold
	running []<-chan struct{}
}

// NewLife starts the life of the VCL whose vcl_init is about to run on ctx.
func NewLife(ctx *Context, name string, onPanic panics.Reporter) *Life {
	env := ctx.Environment()
	l := &Life{name: name, budget: env.Memory, shared: &env.Shared, onPanic: onPanic}
	l.reserved = l.budget.Reservation(memory.VCLs)
	return l
}

// Loading implements vmod.Context.
func (c *Context) Loading() vmod.VCL {
	if c.Life == nil {
		return nil
	}
	return c.Life
}

// Name implements vmod.VCL.
func (l *Life) Name() string { return l.name }

// Attach implements vmod.VCL.
func (l *Life) Attach(hooks vmod.Hooks) { l.hooks = append(l.hooks, hooks) }

// Reserve implements vmod.VCL.
func (l *Life) Reserve(n int64) error {
	if l.budget != nil {
		if room := l.budget.Share(memory.VCLs) - l.budget.Used(memory.VCLs); n > room {
			return fmt.Errorf("%w: it takes %d KiB, and the loaded VCLs leave %d KiB", memory.ErrNoRoom, n>>10, max(room, 0)>>10)
		}
	}
	return l.reserved.Grow(max(n, 0))
}

// NewAccount implements vmod.VCL.
func (l *Life) NewAccount() vmod.Account {
	account := l.budget.Account(memory.Modules)
	l.Attach(vmod.Hooks{Close: account.Close})
	return account
}

// SharedState holds what modules share between the VCLs of one cache. The zero value is empty.
type SharedState struct {
	mu      sync.Mutex
	entries map[any]*sharedEntry
}

type sharedEntry struct {
	value   any
	account *memory.Account
	users   int
}

// Shared implements vmod.VCL.
func (l *Life) Shared(key any, create func(vmod.Account) any) any {
	s := l.shared
	s.mu.Lock()
	defer s.mu.Unlock()
	entry := s.entries[key]
	if entry == nil {
		entry = &sharedEntry{account: l.budget.Account(memory.Modules)}
		entry.value = create(entry.account)
		if s.entries == nil {
			s.entries = make(map[any]*sharedEntry)
		}
		s.entries[key] = entry
	}
	entry.users++
	l.Attach(vmod.Hooks{Close: func() { s.leave(key) }})
	return entry.value
}

func (s *SharedState) leave(key any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	entry := s.entries[key]
	entry.users--
	if entry.users == 0 {
		entry.account.Close()
		delete(s.entries, key)
		if value, ok := entry.value.(interface{ Close() }); ok {
			value.Close()
		}
	}
}

// call keeps one module's panic from costing the others their hooks.
func (l *Life) call(hook func()) {
	if hook != nil {
		defer l.onPanic.Contain("a module of VCL " + l.name)
		hook()
	}
}

// Warm calls the hooks of that name, and starts the modules' goroutines.
func (l *Life) Warm() {
	if l.stop != nil {
		return
	}
	var warm context.Context
	warm, l.stop = context.WithCancel(context.Background())
	for _, hooks := range l.hooks {
		l.call(hooks.Warm)
		if hooks.Run != nil {
			done := make(chan struct{})
			l.running = append(l.running, done)
			go func() {
				defer close(done)
				l.call(func() { hooks.Run(warm) })
			}()
		}
	}
}

// runPatience is how long the goroutines of a cooling VCL may take to return.
const runPatience = time.Second

// Cool undoes Warm.
func (l *Life) Cool() {
	if l.stop == nil {
		return
	}
	l.stop()
	patience, cancel := context.WithTimeout(context.Background(), runPatience)
	defer cancel()
	for _, done := range l.running {
		select {
		case <-done:
		case <-patience.Done():
		}
	}
	l.stop, l.running = nil, nil
	for _, hooks := range slices.Backward(l.hooks) {
		l.call(hooks.Cool)
	}
}

// Close ends the life, and refunds all that was charged in it.
func (l *Life) Close() {
	l.Cool()
	for _, hooks := range slices.Backward(l.hooks) {
		l.call(hooks.Close)
	}
	l.hooks = nil
	l.reserved.Release()
}
