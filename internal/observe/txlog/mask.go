package txlog

import (
	"fmt"
	"strings"
	"unicode"
)

// A Mask is a set of tags that are kept out of the log: the value of the
// vsl_mask parameter. The zero Mask hides nothing.
type Mask struct{ hidden tagSet }

// DefaultMask returns the mask that a daemon starts with.
func DefaultMask() Mask {
	var m Mask
	for _, t := range []Tag{
		Debug, ExpKill, H2RxBody, H2RxHdr, H2TxBody, H2TxHdr, Hash, ObjHeader,
		ObjProtocol, ObjReason, ObjStatus, VCLTrace, VdpAcct, VfpAcct, WorkThread,
	} {
		m.hidden.add(t)
	}
	return m
}

// Apply returns m changed by a list of items, separated by commas or spaces:
// "-Tag" hides a tag, "+Tag" shows it, and "default" starts over from
// [DefaultMask]. Errors are worded for the reply to param.set.
func (m Mask) Apply(changes string) (Mask, error) {
	isSeparator := func(r rune) bool { return r == ',' || unicode.IsSpace(r) }
	for item := range strings.FieldsFuncSeq(changes, isSeparator) {
		if item == "default" {
			m = DefaultMask()
			continue
		}
		tag, known := tagNamed(item[1:])
		switch {
		case item[0] != '+' && item[0] != '-':
			return Mask{}, fmt.Errorf("Missing '+' or '-' (%s)", item) //nolint:staticcheck // Varnish's wording
		case !known:
			return Mask{}, fmt.Errorf("Unknown VSL tag (%s)", item) //nolint:staticcheck // Varnish's wording
		case item[0] == '-':
			m.hidden.add(tag)
		default:
			m.hidden.remove(tag)
		}
	}
	return m, nil
}

// String lists the hidden tags as param.show prints them.
func (m Mask) String() string {
	var items []string
	for t := Debug; t < endOfTags; t++ {
		if m.hidden.has(t) {
			items = append(items, "-"+t.String())
		}
	}
	if items == nil {
		return "(all enabled)"
	}
	return strings.Join(items, ",")
}

// shown returns the tags that m lets through.
func (m Mask) shown() tagSet {
	var s tagSet
	for t := Debug; t < endOfTags; t++ {
		if !m.hidden.has(t) {
			s.add(t)
		}
	}
	return s
}

// A tagSet has a bit for every possible Tag, so testing one needs no bounds check.
type tagSet [4]uint64

func (s *tagSet) has(t Tag) bool { return s[t/64]&(1<<(t%64)) != 0 }
func (s *tagSet) add(t Tag)      { s[t/64] |= 1 << (t % 64) }
func (s *tagSet) remove(t Tag)   { s[t/64] &^= 1 << (t % 64) }
