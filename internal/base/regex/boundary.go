package regex

// Boundary is what is known of the byte next to a literal. Each value implies
// those before it, and the start and the end of a subject satisfy them all.
type Boundary uint8

// The boundaries, weakest first.
const (
	Anything Boundary = iota
	// opposite is what \b says: NonWord, if the byte on its other side is not.
	// No Literal has it.
	opposite
	NonWord     // a byte outside [A-Za-z0-9_], which may be part of a UTF-8 letter
	Punctuation // such a byte below 0x80
	Delimiter   // a comma or ASCII white space, as between tags
)

// boundaries holds the strongest boundary that each byte satisfies.
var boundaries = func() (table [256]Boundary) {
	for i := range table {
		switch c := byte(i); {
		case wordBytes.has(c):
		case c >= 0x80:
			table[c] = NonWord
		case c == ',' || spaceBytes.has(c):
			table[c] = Delimiter
		default:
			table[c] = Punctuation
		}
	}
	return table
}()

// HoldsAt reports whether s[i] satisfies b. The index may lie outside s.
func (b Boundary) HoldsAt(s string, i int) bool {
	return uint(i) >= uint(len(s)) || boundaries[s[i]] >= b
}

// boundary returns the strongest one that every member satisfies.
func (s byteSet) boundary() Boundary {
	known := Delimiter
	for c := range s.members() {
		if known = min(known, boundaries[c]); known == Anything {
			break
		}
	}
	return known
}

// beside settles what \b says, given the byte on the inside of it.
func (b Boundary) beside(inside byte) Boundary {
	switch {
	case b != opposite:
		return b
	case wordBytes.has(inside):
		return NonWord
	}
	return Anything
}
