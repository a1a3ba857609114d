package ban

// Verdict is the outcome of [List.Check].
type Verdict struct {
	// Match is the oldest hard ban that matches, or nil.
	Match *Ban
	// Mark is the newest ban that the subject's mark may move to when there is no
	// match: the end of the range, or the last ban before one that was undecided.
	Mark *Ban
	// Relied is the parts of the request that the decided bans read, and Missed
	// the unknown parts that left others undecided.
	Relied, Missed Parts
	// Bans and Conditions count what was evaluated.
	Bans, Conditions int
	// Err names a pattern that exceeded its limits, and so counted as a match.
	Err error
}

// Check tests s against the pending bans newer than mark, up to and including
// through, or the head if through is nil.
//
// Bans are applied oldest first, and soften is called for each soft one that
// matches, so that later conditions on obj.ttl see its effect.
func (l *List) Check(s *Subject, mark, through *Ban, soften func(*Ban)) Verdict {
	q := l.searches.Get().(*search)
	v := l.nominate(s, q, mark, through)
	for _, c := range q.inOrder() {
		if !c.ban.appliesTo(s) {
			continue
		}
		matched, tests, err := c.expr.evaluate(s, c.ban.Added())
		v.Bans++
		v.Conditions += tests
		if err != nil {
			v.Err = err
		}
		if !matched {
			continue
		}
		if !c.ban.soft {
			v.Match = c.ban
			break
		}
		soften(c.ban)
	}
	q.reset()
	l.searches.Put(q)
	return v
}

func (l *List) nominate(s *Subject, q *search, mark, through *Ban) Verdict {
	defer l.lock.readLock(s.ID).RUnlock()
	// The bans that the subject had yet to face are gone, wherever through lies.
	if l.collapsed != nil && mark.seq < l.collapsed.seq {
		return Verdict{Match: l.collapsed, Mark: mark}
	}
	// The head is read under the lock. Otherwise a duplicate could arrive above
	// it and complete a ban below it, and the check would see neither.
	if through == nil {
		through = l.Head()
	}
	q.span = span{mark.seq, through.seq}
	v := Verdict{Mark: through}
	if s.Known != WholeRequest {
		for i := range l.byRequest {
			b := l.byRequest[i].first(q.span)
			if b == nil {
				continue
			}
			missed := b.missing(s)
			if missed == 0 {
				v.Relied |= b.reads
				continue
			}
			v.Missed |= missed
			if b.seq <= v.Mark.seq {
				v.Mark = mark
				if b.older != nil {
					v.Mark = b.older
				}
			}
		}
	}
	l.index.nominate(s, q)
	return v
}
