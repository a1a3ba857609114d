package ban

import (
	"slices"
	"sort"
)

// run is a sequence of bans, oldest first. Completed bans linger in it until
// they make up a quarter, which keeps removal constant on average.
type run struct {
	bans      []*Ban
	completed int
}

func (r *run) len() int { return len(r.bans) - r.completed }

func (r *run) add(b *Ban) { r.bans = append(r.bans, b) }

// dropOne notes that one of the run's bans has just been completed.
func (r *run) dropOne() {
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
func (r *run) after(seq uint64) []*Ban {
	if len(r.bans) == 0 || r.bans[len(r.bans)-1].seq <= seq {
		return nil
	}
	return r.bans[sort.Search(len(r.bans), func(i int) bool { return r.bans[i].seq > seq }):]
}

// first returns the oldest pending ban in the span, or nil.
func (r *run) first(in span) *Ban {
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
