package ban

import (
	"cmp"
	"hash/maphash"
	"math"
	"slices"
	"sort"
	"strings"
	"unsafe"

	"cached/internal/base/regex"
)

// index finds the pending bans that may match a subject. The list's lock guards it.
type index struct {
	seed       maphash.Seed
	fields     []*fieldIndex
	byOperand  map[operand]*fieldIndex
	everything queue // bans that match every object
	unindexed  queue // bans without a usable key, nominated for every object
}

// fieldIndex holds the bans filed under one field.
type fieldIndex struct {
	operand
	position int // in index.fields
	bans     int
	newest   uint64
	whole    buckets
	literals []*literalSet // one for each context in use, seldom more than two
}

// buckets go by the hash of their key. A collision only adds candidates.
type buckets map[uint64]*queue

func (m buckets) add(hash uint64, b *Ban) {
	bucket := m[hash]
	if bucket == nil {
		bucket = new(queue)
		m[hash] = bucket
	}
	bucket.add(b)
}

func (m buckets) dropOne(hash uint64) {
	bucket := m[hash]
	bucket.dropOne()
	if bucket.len() == 0 {
		delete(m, hash)
	}
}

// location records where a ban is in the index.
type location struct {
	field *fieldIndex // nil for the two plain queues
	slots []slot
}

type slot struct {
	hash uint64
	set  *literalSet // nil for a whole value
	tail tail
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

// literalsIn returns the set for a context, or nil.
func (f *fieldIndex) literalsIn(context regex.Context) *literalSet {
	for _, set := range f.literals {
		if set.Context == context {
			return set
		}
	}
	return nil
}

// bucketsFor returns those among which k belongs, or nil if there are none yet.
func (f *fieldIndex) bucketsFor(k key) buckets {
	if k.whole {
		return f.whole
	}
	if set := f.literalsIn(k.Context); set != nil {
		return set.buckets
	}
	return nil
}

func (f *fieldIndex) add(b *Ban, k key, hash uint64) slot {
	if k.whole {
		f.whole.add(hash, b)
		return slot{hash: hash}
	}
	s := slot{hash, f.literalsIn(k.Context), tailOf(k.Text)}
	if s.set == nil {
		s.set = newLiteralSet(k.Context)
		f.literals = append(f.literals, s.set)
	}
	s.set.add(s.tail, len(k.Text))
	s.set.buckets.add(hash, b)
	return s
}

func (f *fieldIndex) remove(s slot) {
	if s.set == nil {
		f.whole.dropOne(s.hash)
		return
	}
	s.set.remove(s.tail)
	s.set.buckets.dropOne(s.hash)
	if len(s.set.buckets) == 0 {
		f.literals = slices.DeleteFunc(f.literals, func(set *literalSet) bool { return set == s.set })
	}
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
			if bucket := f.bucketsFor(k)[maphash.String(x.seed, k.Text)]; bucket != nil {
				sharing += bucket.len()
			}
		}
		worst = max(worst, sharing*k.commonness(c.operand))
	}
	return worst
}

func (x *index) add(b *Ban, choices []choice) {
	if len(choices) == 0 {
		x.plainQueue(b.expr).add(b)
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
	b.location = location{f, make([]slot, 0, len(best.keys))}
	for _, k := range best.keys {
		b.slots = append(b.slots, f.add(b, k, maphash.String(x.seed, k.Text)))
	}
}

func (x *index) plainQueue(e *Expr) *queue {
	if e.MatchesEverything() {
		return &x.everything
	}
	return &x.unindexed
}

func (x *index) field(o operand) *fieldIndex {
	f := x.byOperand[o]
	if f == nil {
		f = &fieldIndex{operand: o, position: len(x.fields), whole: make(buckets)}
		x.byOperand[o] = f
		x.fields = append(x.fields, f)
	}
	return f
}

// remove takes out b, which has just been completed; e was its expression.
func (x *index) remove(b *Ban, e *Expr) {
	f, slots := b.field, b.slots
	b.location = location{}
	if f == nil {
		x.plainQueue(e).dropOne()
		return
	}
	f.bans--
	if f.bans == 0 {
		last := x.fields[len(x.fields)-1]
		x.fields[f.position], last.position = last, f.position
		x.fields = slices.Delete(x.fields, len(x.fields)-1, len(x.fields))
		delete(x.byOperand, f.operand)
		return
	}
	for _, s := range slots {
		f.remove(s)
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
	lowered    []byte
	visited    []*queue
}

// nominate collects the bans in q's span that may match s.
func (x *index) nominate(s *Subject, q *search) {
	for _, b := range x.everything.after(q.after) {
		if b.seq <= q.through && b.expr != nil && !b.Soft() && b.appliesTo(s) {
			// This ban removes the subject, so newer ones need no test.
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
			for _, set := range f.literals {
				text := value
				if set.Caseless {
					text = q.lower(value)
				}
				set.search(text, x.seed, q)
			}
		}
	}
}

// lower returns s with its ASCII letters in lower case. The result is good
// until the next call.
func (q *search) lower(s string) string {
	q.lowered = append(q.lowered[:0], s...)
	for i, c := range q.lowered {
		if 'A' <= c && c <= 'Z' {
			q.lowered[i] = c + 'a' - 'A'
		}
	}
	return unsafe.String(unsafe.SliceData(q.lowered), len(q.lowered))
}

func (q *search) take(r *queue) {
	if r == nil {
		return
	}
	bans := r.after(q.after)
	// A text may repeat a literal thousands of times; a long queue is taken once.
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

// key is what a ban is filed under: the whole value of a field, or a literal in
// it. Every byte counts, so keys in any alphabet are told apart equally well.
type key struct {
	regex.Literal
	whole bool
}

// keySets returns alternative sets of keys. A value for which the condition
// holds has at least one key of every set.
func (c *condition) keySets() [][]key {
	switch {
	case c.field.isDuration():
		return nil
	case c.operator == equal:
		return [][]key{{{Literal: regex.Literal{Text: c.argument}, whole: true}}}
	case c.operator != matches:
		return nil
	}
	var sets [][]key
	for _, literals := range c.pattern.Literals() {
		if keys := literalKeys(literals); keys != nil {
			sets = append(sets, keys)
		}
	}
	return sets
}

// literalKeys returns nil if one of the literals would be found in nearly any text.
func literalKeys(literals []regex.Literal) []key {
	keys := make([]key, 0, len(literals))
	seen := make(map[regex.Literal]bool)
	for _, l := range literals {
		if isLoosePunctuation(l) {
			return nil
		}
		if excess := len(l.Text) - maxLiteral; excess > 0 {
			l.Text, l.Before = l.Text[excess:], regex.Anything
		}
		if !seen[l] {
			seen[l], keys = true, append(keys, key{Literal: l})
		}
	}
	return keys
}

// isLoosePunctuation is true of the slash in ^/, and false of that in ^/$.
func isLoosePunctuation(l regex.Literal) bool {
	return len(l.Text) == 1 && regex.Punctuation.HoldsAt(l.Text, 0) && min(l.Before, l.After) == regex.Anything
}

// commonness guesses how many objects have the key, relative to other keys.
func (k key) commonness(o operand) int {
	weight := 1
	if !k.whole {
		weight = 2 << max(0, 5-len(k.Text))
	}
	switch {
	case o.field == objStatus:
		return 1024 * weight
	case strings.HasSuffix(o.header, "host"), o.header == "content-type":
		return 256 * weight
	}
	return weight
}

// queue is a sequence of bans, oldest first. Completed bans linger in it until
// they make up a quarter, which keeps removal constant on average.
type queue struct {
	bans      []*Ban
	completed int
}

func (r *queue) len() int { return len(r.bans) - r.completed }

func (r *queue) add(b *Ban) { r.bans = append(r.bans, b) }

// dropOne notes that one of the queue's bans has just been completed.
func (r *queue) dropOne() {
	r.completed++
	for r.completed > 0 && r.bans[0].expr == nil {
		r.bans[0] = nil
		r.bans = r.bans[1:]
		r.completed--
	}
	if len(r.bans) == 0 {
		r.bans = nil
	} else if 4*r.completed > len(r.bans) {
		r.bans = slices.DeleteFunc(r.bans, func(b *Ban) bool { return b.expr == nil })
		r.completed = 0
	}
}

// after returns the bans numbered above seq, completed ones included.
func (r *queue) after(seq uint64) []*Ban {
	if len(r.bans) == 0 || r.bans[len(r.bans)-1].seq <= seq {
		return nil
	}
	return r.bans[sort.Search(len(r.bans), func(i int) bool { return r.bans[i].seq > seq }):]
}

// first returns the oldest pending ban in the span, or nil.
func (r *queue) first(in span) *Ban {
	for _, b := range r.after(in.after) {
		if b.seq > in.through {
			break
		}
		if b.expr != nil {
			return b
		}
	}
	return nil
}

// span is a range of ban numbers.
type span struct{ after, through uint64 }
