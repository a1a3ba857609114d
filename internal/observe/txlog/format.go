package txlog

import "slices"

// A Format is how one release of Varnish lays out and numbers the records in
// shared memory. Its tools have that compiled in. A Format never changes.
type Format struct {
	// Wide says that a record has a version and a 64-bit ID, as from Varnish 7.3.
	Wide bool

	order   []Tag
	numbers [256]uint8 // by Tag
	tags    [256]Tag   // by number
}

// Format71 returns the format of Varnish 7.1 and 7.2, which is also that of a [Batch].
func Format71() *Format { return newFormat(false, tagRange(Debug, VdpAcct)) }

// Format80 returns the format of Varnish 7.3 to 8.0.
func Format80() *Format {
	return newFormat(true, slices.DeleteFunc(tagRange(Debug, VdpAcct), func(t Tag) bool {
		return t == BackendReuse || t == Backend || t == BackendStart
	}))
}

// Format90 returns the format of Varnish 9.0.
func Format90() *Format {
	order := slices.Concat(Format80().order, []Tag{ReqTarget})
	return newFormat(true, slices.Insert(order, slices.Index(order, BackendClose)+1, BackendSSL, TLS))
}

func tagRange(first, last Tag) (tags []Tag) {
	for t := first; t <= last; t++ {
		tags = append(tags, t)
	}
	return tags
}

func newFormat(wide bool, order []Tag) *Format {
	f := &Format{Wide: wide, order: order}
	for i, t := range order {
		f.numbers[t], f.tags[i+1] = uint8(i+1), t
	}
	return f
}

// Number returns the number of t, or 0 if the release has no such tag.
func (f *Format) Number(t Tag) uint8 { return f.numbers[t] }

// Tag is the inverse of Number.
func (f *Format) Tag(number uint8) Tag { return f.tags[number] }

// TagNames returns the names of the release's tags, in the order of their numbers.
func (f *Format) TagNames() []string {
	names := make([]string, len(f.order))
	for i, t := range f.order {
		names[i] = t.String()
	}
	return names
}

// Within returns m with the tags that f lacks hidden too, since they cannot be written.
func (m Mask) Within(f *Format) Mask {
	for t := Debug; t < endOfTags; t++ {
		if f.Number(t) == 0 {
			m.hidden.add(t)
		}
	}
	return m
}

// Hidden lists the tags of f that m hides, in the order of their numbers, and reports whether that is all of them.
func (m Mask) Hidden(f *Format) (tags []Tag, all bool) {
	for _, t := range f.order {
		if m.hidden.has(t) {
			tags = append(tags, t)
		}
	}
	return tags, len(tags) == len(f.order)
}
