package cache

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// dropHeads makes headless the objects that the tier has, and that pick chooses.
func (r *rig) dropHeads(pick func() bool) {
	r.must(r.Flush(r.t.Context()))
	b := r.store.evictor
	for e := range r.cores {
		b.mu.Lock()
		if o := e.resident(); o != nil && e.location.Load() != 0 && !e.is(wanted) && pick() {
			if o.residency == warm {
				b.demote(o)
			}
			if o.residency == cold {
				b.dropHead(o)
			}
		}
		b.mu.Unlock()
	}
}

func portrait(o *Object) string {
	if o == nil {
		return "none"
	}
	length, _ := o.Len()
	return fmt.Sprintf("%d %x %q %d %v %d %d", o.XID(), o.Key(), o.head, o.Status(), o.Lifetime(), o.Hits(), length)
}

// inspect returns the answer to one of the questions that an administrator can ask.
func (m *model) inspect() string {
	ctx := m.t.Context()
	text, _ := m.condition(true)
	switch m.IntN(5) {
	case 0:
		var listed []string
		undecided, err := m.Visit(ctx, m.expr(text), func(o *Object) { listed = append(listed, portrait(o)) })
		slices.Sort(listed)
		return fmt.Sprint("list ", text, listed, undecided, err)
	case 1:
		f := m.Peek(m.query())
		return fmt.Sprint("peek ", f.Outcome, portrait(f.Object))
	case 2:
		p, err := m.TestBan(ctx, m.expr(text))
		return fmt.Sprint("test ", text, p.Count, p.Bytes, err)
	case 3:
		count, err := m.Matches(ctx, &Invalidation{Scope: ByTags, Tags: []string{m.tag(), m.tag()}})
		return fmt.Sprint("tags ", count, err)
	}
	count, err := m.Matches(ctx, &Invalidation{Scope: ByKey, Key: m.query().Key})
	return fmt.Sprint("key ", count, err)
}

// TestHeadlessObjectsEqualModel also holds every count and listing equal to that of a cache without a tier.
func TestHeadlessObjectsEqualModel(t *testing.T) {
	var headless int64
	run := func(t *testing.T, seed uint64, tiered bool) (answers []string) {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t)
			if tiered {
				r = attach(t, newMemoryTier(), 0).restored().rig
			}
			m := &model{rig: r, Rand: rand.New(rand.NewPCG(seed, 2)), compat: seed%4 == 3, seen: make(map[Outcome]int)}
			lurks := seed < 8
			r.configure(func(c *Config) {
				c.BanCompat, c.LurkerAge = m.compat, time.Duration(seed%3)*time.Second
				if !lurks {
					c.LurkerSleep = 0
				}
			})
			chance := rand.New(rand.NewPCG(seed, 3))
			for range 600 {
				m.step()
				synctest.Wait()
				r.dropHeads(func() bool { return chance.IntN(3) == 0 })
				headless += r.TierStats().Headless
				s := r.Stats()
				answer := fmt.Sprint(m.inspect(), "; purged: ", s.Purged)
				if !lurks { // When the lurker runs is a matter of chance.
					answer += fmt.Sprint("; softened, objects, keys: ", s.Softened, s.Objects, s.Keys)
				}
				answers = append(answers, answer)
			}
			for _, f := range m.fetches {
				f.fill.Close()
			}
			pass(4 * time.Hour)
			s, store := r.Stats(), r.store.Stats()
			equal(t, "objects, bytes, allocations and bans at the end", [...]int64{s.Objects, store.Used, store.Allocations, s.Bans.Listed}, [...]int64{0, 0, 0, 1})
		})
		return answers
	}
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			want, got := run(t, seed, false), run(t, seed, true)
			for i := range min(len(got), len(want)) {
				if got[i] != want[i] {
					t.Fatalf("step %d:\n got %s\nwant %s", i, got[i], want[i])
				}
			}
		})
	}
	if headless < 12*600*5 {
		t.Errorf("only %d headless objects over all steps: the workload has lost its balance", headless)
	}
}
