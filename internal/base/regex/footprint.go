package regex

// Estimates in bytes, which the tests of package ban compare with the heap.
const (
	matcherBytes     = 512
	phraseBytes      = 32
	linearBytes      = 1 << 10
	instructionBytes = 64
	// A backtracker keeps three stacks of words between matches.
	backtrackerBytes = 3<<10 + 3*8*keptStack
	translatedBytes  = 24 // for each byte of its translation
)

const (
	// maxExactText is the length up to which phrases decide a subject of 64 KiB
	// within maxCompared, so that no other engine is built.
	maxExactText = 256
	// maxOnePass is the size up to which Go's regexp gives each instruction of an
	// anchored pattern a table of the byte ranges that may follow.
	maxOnePass = 1000
)

// Footprint estimates the bytes that the pattern holds once Match has built its engines.
func (re *Regexp) Footprint() int { return len(re.pattern) + re.engineBytes }

func (t *tree) engineBytes() int {
	n := matcherBytes
	phrases, exact := exactPhrases(t)
	if !exact {
		phrases = requiredPhrases(t)
	}
	for _, p := range phrases {
		n += phraseBytes + len(p.text)
		exact = exact && len(p.text) <= maxExactText
	}
	if exact {
		return n
	}
	if !t.isLinear() {
		return n + backtrackerBytes + translatedBytes*len(translate(t, regexp2Dialect))
	}
	size, each := t.root.unrolledSize(), instructionBytes
	if size < maxOnePass && t.root.contains(func(n *node) bool { return n.anchors(left) }) {
		// A range takes a byte of the pattern to write, and there are at most 128.
		each += instructionBytes + 8*min(t.size, 128)
	}
	return n + linearBytes + size*each
}
