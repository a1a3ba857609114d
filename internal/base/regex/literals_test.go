package regex

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func numbered(format string, n int) []string {
	texts := make([]string, n)
	for i := range texts {
		texts[i] = fmt.Sprintf(format, i)
	}
	return texts
}

func anyOf(format string, n int) string { return strings.Join(numbered(format, n), "|") }

// banShapes are what integrations send. In literals, < and > mark boundaries.
var banShapes = []struct {
	pattern          string
	literals, tokens list
}{
	{anyOf("((^|,)cat_p_%d(,|$))", 320), numbered("<cat_p_%d>", 320), numbered("cat_p_%d", 320)},
	{"(^|,)(" + anyOf(`post\-%d`, 900) + ")(,|$)", numbered("<post-%d>", 900), numbered("post-%d", 900)},
	{"(" + anyOf(`\/books\/%d`, 600) + `)($|\,)`, numbered("/books/%d>", 600), nil},
	{`(^|,)(a|b)(,|$)`, list{"<a>", "<b>"}, list{"a", "b"}},
	{`(^|[, ])a\ b([, ]|$)`, list{"<a b>"}, list{"a"}},
	{`node:1`, list{"node:1"}, nil},
	{`\bnode:1\b`, list{"<node:1>"}, nil},
	{`(^a\.com$)|(^b\.com$)`, list{"<a.com>", "<b.com>"}, list{"a.com", "b.com"}},
	{`^/blog/post/?$`, list{"</blog/post/>", "</blog/post>"}, list{"/blog/post/", "/blog/post"}},
	{`^/shop/.*`, list{"</shop/"}, nil},
	{`^/p/12(\?.*)?$`, list{"</p/12>"}, nil},
	{`(?i)(^|,)Tag(,|$)`, list{"<tag>"}, nil},
}

func describe(set []Literal) (texts []string) {
	for _, l := range set {
		if l.Before != Anything {
			l.Text = "<" + l.Text
		}
		if l.After != Anything {
			l.Text += ">"
		}
		texts = append(texts, l.Text)
	}
	return texts
}

func TestBanShapes(t *testing.T) {
	for _, shape := range banShapes {
		re := mustCompile(t, shape.pattern)
		if got := describe(mostSelective(re.Literals())); !slices.Equal(got, shape.literals) {
			t.Errorf("%.40q: literals %.200s", re, fmt.Sprint(got))
		}
		if got, ok := re.Tokens(); !slices.Equal(got, shape.tokens) || ok != (shape.tokens != nil) {
			t.Errorf("%.40q: tokens %.200s, %v", re, fmt.Sprint(got), ok)
		}
		if re.built.Load() != nil {
			t.Errorf("%.40q: an engine was built before any match", re)
		}
	}
}

func TestLiterals(t *testing.T) {
	for pattern, want := range map[string]string{
		`.*`:                  "[]",
		`zzz|`:                "[]",
		`a|\d`:                "[]",
		`(?!abc)`:             "[]",
		`(abc)?`:              "[]",
		`^/img/\d+\.png$`:     "[[</img/] [.png>]]",
		`(ab)+c*d`:            "[[ab] [d]]",
		`\b/a\b`:              "[[/a>]]",
		`(?<![^,])t(?!\w)`:    "[[<t>]]",
		`(a|b)(c|d)`:          "[[ac ad bc bd]]",
		`one.*x|y.*two`:       "[[one two]]",
		`[Ww]ord[.]`:          "[[word.]]",
		`(^|,) *tag\s*(,|$)`:  "[[<tag>]]",
		`(^|,)x?\w?tag(,|$)+`: "[[tag>]]",
	} {
		var sets [][]string
		for _, set := range mustCompile(t, pattern).Literals() {
			sets = append(sets, describe(set))
		}
		if got := fmt.Sprint(sets); got != want {
			t.Errorf("%q: got %s, want %s", pattern, got, want)
		}
	}
}

func TestLiteralsKnowTheirContext(t *testing.T) {
	for pattern, want := range map[string]Literal{
		`(^|,)Тег(\s|$)`:     {"Тег", Context{Before: Delimiter, After: Delimiter}},
		`(^|[;,])Тег(\W|$)`:  {"Тег", Context{Before: Punctuation, After: NonWord}},
		`\bCafé\b`:           {"Café", Context{Before: NonWord}},
		`(?i)(?<![^|])CAFÉ$`: {"cafÉ", Context{Before: Punctuation, After: Delimiter, Caseless: true}},
		`(^|\h)a(\v|$)`:      {"a", Context{Before: NonWord, After: NonWord}}, // for 0xA0 and 0x85
	} {
		if got := mustCompile(t, pattern).Literals(); len(got) != 1 || !slices.Equal(got[0], []Literal{want}) {
			t.Errorf("%q: got %v, want %v", pattern, got, want)
		}
	}
}

func TestCrossProductsStayLinear(t *testing.T) {
	for _, pattern := range (list{
		strings.Repeat("(a|b)", 2000),
		"(" + anyOf("t%d", 2000) + ")" + strings.Repeat("x", 10000),
		"(" + anyOf("t%d", 2000) + ")" + strings.Repeat("(x)", 3000),
	}) {
		re, total := mustCompile(t, pattern), 0
		for _, l := range slices.Concat(re.Literals()...) {
			total += len(l.Text)
		}
		if total == 0 || total > 70*len(pattern) || re.matcher().exact != nil {
			t.Errorf("%.30q: %d bytes of literals from %d of pattern", pattern, total, len(pattern))
		}
	}
}

func BenchmarkCompileAndLiterals(b *testing.B) {
	for name, pattern := range map[string]string{"1 tag": "((^|,)cat_p_1(,|$))", "320 tags": banShapes[0].pattern} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				mustCompile(b, pattern).Literals()
			}
		})
	}
}

func BenchmarkMatchTags(b *testing.B) {
	re := mustCompile(b, banShapes[0].pattern)
	header := strings.Join(numbered("cat_p_90%d", 24), ",")
	for b.Loop() {
		if matched, _ := re.Match(header); matched {
			b.Fatal("matched")
		}
	}
}
