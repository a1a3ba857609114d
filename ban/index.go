package ban

import (
	"cmp"
	"hash/maphash"
	"math"
	"slices"
	"strings"
)

// index finds the pending bans that may match a subject. The list's lock guards it.
type index struct {
	seed       maphash.Seed
	fields     []*fieldIndex
	byOperand  map[operand]*fieldIndex
	everything run // bans that match every object
	unindexed  run // bans without a usable key, nominated for every object
}

// fieldIndex holds the bans filed under one field.
type fieldIndex struct {
	operand
	position int // in index.fields
	bans     int
	newest   uint64
	// Buckets go by the hash of their key. A collision only adds candidates.
	whole, pieces map[uint64]*run
	literals      literalSet
}

// filing records where a ban is in the index.
type filing struct {
	field *fieldIndex // nil for the two plain runs
	slots []slot
}

type slot struct {
	hash uint64
	tail tail // zero for a whole value
}

// choice is one way to file a ban.
type choice struct {
	operand
	keys []key
}

// choices does the costly part of filing, and needs no lock.
func (e *Expr) choices() []choice {
	var choices []choice
	for i := range e.conditions {
		c := &e.conditions[i]
		for _, keys := range c.keySets() {
			choices = append(choices, choice{operand{c.field, lowerASCII(c.header)}, keys})
		}
	}
	return choices
}

func lowerASCII(s string) string {
	if strings.IndexFunc(s, func(r rune) bool { return r >= 0x80 }) >= 0 {
		return s // matches no valid header in any case
	}
	return strings.ToLower(s)
}

func (f *fieldIndex) buckets(whole bool) map[uint64]*run {
	if whole {
		return f.whole
	}
	return f.pieces
}

// cost estimates the needless work that filing a ban this way causes. It grows
// with the bans already there: a key that many bans share, such as a host name,
// is one that many objects share too.
func (x *index) cost(c choice) int {
	f := x.byOperand[c.operand]
	worst := 0
	for _, k := range c.keys {
		sharing := 1
		if f != nil {
			if bucket := f.buckets(k.whole)[maphash.String(x.seed, k.text)]; bucket != nil {
				sharing += bucket.len()
			}
		}
		worst = max(worst, sharing*k.commonness(c.operand))
	}
	return worst
}

func (x *index) add(b *Ban, choices []choice) {
	if len(choices) == 0 {
		x.plainRun(b.expr).add(b)
		return
	}
	best, lowest := choices[0], math.MaxInt
	for _, c := range choices {
		if cost := x.cost(c); cost < lowest {
			best, lowest = c, cost
		}
	}
	f := x.field(best.operand)
	f.bans++
	f.newest = b.seq
	b.filing = filing{f, make([]slot, 0, len(best.keys))}
	for _, k := range best.keys {
		s := slot{hash: maphash.String(x.seed, k.text)}
		bucket := f.buckets(k.whole)[s.hash]
		if bucket == nil {
			bucket = new(run)
			f.buckets(k.whole)[s.hash] = bucket
		}
		if !k.whole {
			s.tail = tailOf(k.text)
			f.literals.add(s.tail, len(k.text))
		}
		bucket.add(b)
		b.slots = append(b.slots, s)
	}
}

func (x *index) plainRun(e *Expr) *run {
	if e.MatchesEverything() {
		return &x.everything
	}
	return &x.unindexed
}

func (x *index) field(o operand) *fieldIndex {
	f := x.byOperand[o]
	if f == nil {
		f = &fieldIndex{operand: o, position: len(x.fields), whole: make(map[uint64]*run), pieces: make(map[uint64]*run)}
		x.byOperand[o] = f
		x.fields = append(x.fields, f)
	}
	return f
}

// remove takes out b, which has just been completed; e was its expression.
func (x *index) remove(b *Ban, e *Expr) {
	f, slots := b.field, b.slots
	b.filing = filing{}
	if f == nil {
		x.plainRun(e).dropOne()
		return
	}
	if f.bans--; f.bans == 0 {
		last := x.fields[len(x.fields)-1]
		x.fields[f.position], last.position = last, f.position
		x.fields = slices.Delete(x.fields, len(x.fields)-1, len(x.fields))
		delete(x.byOperand, f.operand)
		return
	}
	for _, s := range slots {
		buckets := f.buckets(s.tail == 0)
		bucket := buckets[s.hash]
		if bucket.dropOne(); bucket.len() == 0 {
			delete(buckets, s.hash)
		}
		if s.tail != 0 {
			f.literals.remove(s.tail)
		}
	}
}

// candidate keeps the expression of a nominated ban, which may be completed as
// soon as the lock is released.
type candidate struct {
	ban  *Ban
	expr *Expr
}

// search is the reusable state of one check.
type search struct {
	span
	candidates []candidate
	text       []byte
	visited    []*run
}

// nominate collects the bans in q's span that may match s.
func (x *index) nominate(s *Subject, q *search) {
	for _, b := range x.everything.after(q.after) {
		if b.seq <= q.through && b.expr != nil && !b.Soft() && b.appliesTo(s) {
			// Nothing can outlive this ban, so what follows it is moot.
			q.through = b.seq
			break
		}
	}
	q.take(&x.everything)
	q.take(&x.unindexed)
	for _, f := range x.fields {
		if f.newest <= q.after || f.reads()&^s.Known != 0 {
			continue
		}
		for n := 0; ; n++ {
			value, present := f.line(s, n)
			if !present {
				break
			}
			if len(f.whole) > 0 {
				q.take(f.whole[maphash.String(x.seed, value)])
			}
			if len(f.pieces) > 0 {
				q.text = append(appendFolded(append(q.text[:0], separator), value), separator)
				f.literals.search(q.text, x.seed, func(hash uint64) { q.take(f.pieces[hash]) })
			}
		}
	}
}

func (q *search) take(r *run) {
	if r == nil {
		return
	}
	bans := r.after(q.after)
	// A text may repeat a literal thousands of times; a long run is taken once.
	if len(bans) > 8 {
		if slices.Contains(q.visited, r) {
			return
		}
		q.visited = append(q.visited, r)
	}
	for _, b := range bans {
		if b.seq > q.through {
			break
		}
		if b.expr != nil {
			q.candidates = append(q.candidates, candidate{b, b.expr})
		}
	}
}

// inOrder returns the candidates oldest first, each once.
func (q *search) inOrder() []candidate {
	slices.SortFunc(q.candidates, func(a, b candidate) int { return cmp.Compare(a.ban.seq, b.ban.seq) })
	q.candidates = slices.Compact(q.candidates)
	return q.candidates
}

func (q *search) reset() {
	clear(q.candidates)
	clear(q.visited)
	q.candidates, q.visited = q.candidates[:0], q.visited[:0]
}
