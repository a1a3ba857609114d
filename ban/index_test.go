package ban

import (
	"fmt"
	"math/rand/v2"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// matching returns every ban after mark that matches, provided that all are soft.
func matching(l *List, s *Subject, mark *Ban) (seqs []uint64) {
	l.Check(s, mark, nil, func(b *Ban) { seqs = append(seqs, b.Seq()) })
	return seqs
}

// matchingLinearly is the plain twin of the index.
func matchingLinearly(l *List, s *Subject, mark *Ban) (seqs []uint64) {
	for e := range l.Since(mark) {
		if e.Expr == nil {
			continue
		}
		if matched, _ := e.Expr.Match(s, e.Added()); matched {
			seqs = append(seqs, e.Seq())
		}
	}
	return seqs
}

type generator struct{ *rand.Rand }

func (g generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g generator) word() string {
	return g.pick("a", "b", "ab", "A", "cat_p_1", "cat_p_12", "node:1", "node:12", "/p/1", "é", "x-y", strings.Repeat("long", 20),
		"É", "х", "Рх", "日本", "x_y", "x:y", "-", "\x00", "\x00ab\x00", "\x00abc", strings.Repeat("long", 16), g.pick("a", "b")+strings.Repeat("%D1", 400))
}

func (g generator) value() string {
	var s string
	for range g.IntN(4) {
		s += g.word() + g.pick(",", ",", " ", ", ", "", "/", ";")
	}
	return s + g.pick("", g.word())
}

func (g generator) pattern() string {
	body := g.word()
	if g.IntN(2) == 0 {
		body = "(" + body + "|" + g.word() + g.pick("", "", "", "?", ".", "|") + ")"
	}
	return g.pick("", "", "(?i)") + g.pick("", "", "^", "(^|,)", `\b`, `(^|\s)`, "(^|;)", `(^|\W)`, `\B`, g.word()+".*") +
		body + g.pick("", "", "$", "(,|$)", `\b`, `($|\s)`, "(;|$)", `(?!\w)`, `\d`, "|"+g.word())
}

func (g generator) words() (words []string) {
	for range 1 + g.IntN(2) {
		field := g.pick("req.url", "req.http.host", "obj.http.tags", "obj.http.Tags", "obj.http.other")
		switch op := g.pick("~", "~", "~", "==", "!=", "!~"); op {
		case "==", "!=":
			words = append(words, field, op, g.pick(g.word(), g.value()), "&&")
		default:
			words = append(words, field, op, g.pattern(), "&&")
		}
	}
	return words[:len(words)-1]
}

func TestIndexEqualsLinearWalk(t *testing.T) {
	matches := 0
	for seed := range uint64(12) {
		g := generator{rand.New(rand.NewPCG(seed, 1))}
		l := NewList(epoch)
		marks := []*Ban{l.HoldHead()}
		var added []*Ban
		for range 300 {
			e, err := Parse(g.words())
			if err != nil {
				t.Fatal(err)
			}
			added = append(added, l.Add(e, epoch, Options{Soft: true}))
			switch g.IntN(8) {
			case 0:
				marks = append(marks, l.HoldHead())
			case 1:
				if len(marks) > 1 {
					l.Release(marks[0])
					marks = marks[1:]
					l.Trim()
				}
			case 2, 3:
				l.Complete([]*Ban{added[g.IntN(len(added))]})
			}
			s := subjectOf(g.value(), "Host", g.word(), "Tags", g.value(), g.pick("tags", "Other"), g.value())
			s.Compat = seed%4 == 0
			mark := marks[g.IntN(len(marks))]
			got, want := matching(l, s, mark), matchingLinearly(l, s, mark)
			if !slices.Equal(got, want) {
				t.Fatalf("seed %d: %+v matches %v by the index and %v by a walk", seed, s.Object, got, want)
			}
			matches += len(want)
		}
	}
	if matches < 5000 {
		t.Errorf("only %d matches: the generator has lost its bite", matches)
	}
}

func FuzzIndex(f *testing.F) {
	f.Add("(^|,)cat_p_1(,|$)", "node:1", "a,cat_p_1,node:12")
	f.Add(`(?i)^/A\b`, `(a|b)($|\,)`, "/a b,")
	f.Fuzz(func(t *testing.T, first, second, value string) {
		l := NewList(epoch)
		mark, s := l.HoldHead(), subjectOf("/", "Tags", value)
		for _, words := range [][]string{{"obj.http.tags", "~", first}, {"obj.http.tags", "~", second}, {"obj.http.tags", "==", second}} {
			e, err := Parse(words)
			if err != nil {
				continue
			}
			matched, _, err := e.evaluate(s, epoch)
			if err != nil {
				t.Skip("the index may rule out a pattern that would exceed its limit")
			}
			has := strings.FieldsFunc(value, func(r rune) bool { return r == ',' || isSpace(r) })
			if tags := e.Tags([]string{"tags"}); matched && tags != nil && !slices.ContainsFunc(tags, func(tag string) bool { return slices.Contains(has, tag) }) {
				t.Fatalf("%s matches %q, which has none of %q", e, value, tags)
			}
			l.Add(e, epoch, Options{Soft: true})
		}
		if got, want := matching(l, s, mark), matchingLinearly(l, s, mark); !slices.Equal(got, want) {
			t.Fatalf("the index finds %v and a walk %v", got, want)
		}
	})
}

// shapes are the bans that real integrations send. None matches shopPage for
// numbers from 20,000 up, and each does for 7.
var shapes = map[string]string{
	"Magento":      `obj.http.X-Magento-Tags ~ ((^|,)cat_p_%[1]d(,|$))|((^|,)cat_c_%[1]d(,|$))`,
	"FOSHttpCache": `obj.http.X-Host ~ .* && obj.http.X-Url ~ .* && obj.http.X-Magento-Tags ~ (^|,)(cat_p_%[1]d|a\-%[1]d)(,|$)`,
	"APIPlatform":  `obj.http.Cache-Tags ~ (/books/%[1]d|/authors/%[1]d)($|\,)`,
	"Drupal":       `obj.http.Cache-Tags ~ node:%d`,
	"Turpentine":   `obj.http.X-Session == s%d && obj.http.X-Events ~ cart_save`,
	"WordPress":    `obj.http.X-Url ~ ^/post/%d/ && obj.http.X-Host == shop.example`,
	"Laravel":      `req.http.host ~ (^shop.example$)|(^www.shop.example$) && req.url ~ ^/post/%d/`,
	"SharedFirst":  `obj.http.X-Events == cart_save && obj.http.X-Url ~ ^/post/%d/`,
}

func shopPage() *Subject { return pageOfProducts(func(i int) int { return 7 + i*50 }) }

func pageOfProducts(product func(i int) int) *Subject {
	var magento, drupal []string
	for i := range 20 {
		magento = append(magento, fmt.Sprint("cat_p_", product(i)))
		drupal = append(drupal, fmt.Sprint("node:", product(i)))
	}
	return subjectOf("/post/7/", "Host", "shop.example", "X-Host", "shop.example", "X-Url", "/post/7/", "X-Session", "s7", "X-Events", "cart_save",
		"X-Magento-Tags", strings.Join(magento, ","), "Cache-Tags", "/books/7,"+strings.Join(drupal, " "))
}

func listOfShape(t testing.TB, shape string, n int) (l *List, mark *Ban) {
	l = NewList(epoch)
	mark = l.HoldHead()
	for i := range n {
		l.Add(mustParse(t, fmt.Sprintf(shape, 20000+i)), epoch, Options{Supersede: true})
	}
	return l, mark
}

func TestRealShapesNominateAlmostNothing(t *testing.T) {
	for name, shape := range shapes {
		l, mark := listOfShape(t, shape, 1000)
		if v := l.Check(shopPage(), mark, nil, nil); v.Match != nil || v.Bans > 2 || l.Stats().Unindexed > 0 {
			t.Errorf("%s: evaluated %d bans, %d are unindexed, match %v", name, v.Bans, l.Stats().Unindexed, v.Match)
		}
		b := l.Add(mustParse(t, fmt.Sprintf(shape, 7)), epoch, Options{})
		if v := l.Check(shopPage(), mark, nil, nil); v.Match != b {
			t.Errorf("%s: missed the ban that matches", name)
		}

		l.Release(mark)
		l.Complete([]*Ban{b})
		l.Trim()
		if x := &l.index; len(x.fields)+len(x.byOperand)+len(l.latest) > 0 || l.Stats().Bytes != 0 {
			t.Errorf("%s: the index kept something of the bans that left", name)
		}
	}
}

func TestEveryAlphabetNominatesAlike(t *testing.T) {
	const bans = 200
	alphabets := map[string]string{
		"Latin": "abcdefghij", "Cyrillic": "абвгдежзРх", "Greek": "αβγδεζηθικ", "CJK": "〇一二三四五六七八九", "emoji": "😀😁😂😃😄😅😆😇😈😠",
		"accents": "àáâãäåèéêë", "mixed": "aя1é中_😀Zñß", "punctuation": "-.:/+=!@#%", "case": "aAbBcCdDeE",
	}
	long := url.PathEscape(strings.Repeat("страница", 10))
	for _, shape := range []struct {
		operator, argument, value string // %s is the tag
		encoded                   bool
		except                    []string // alphabets in which it does match other tags
	}{
		{operator: "~", argument: `(^|,)%s(,|$)`, value: "x,%s,y"},
		{operator: "~", argument: `(^|\s)%s(\s|$)`, value: "x %s"},
		{operator: "~", argument: `(^|,)New arrivals %s(,|$)`, value: "New arrivals %s,y"},
		{operator: "~", argument: `(^|;)%s(;|$)`, value: "x;%s", except: []string{"punctuation"}},
		{operator: "~", argument: `(?i)(^|,)tag%s(,|$)`, value: "TAG%s", except: []string{"case"}},
		{operator: "~", argument: `\bp_%s_1\b`, value: "p_%s_1"},
		{operator: "~", argument: `/books/%s($|\,)`, value: "/books/%s,/books"},
		{operator: "~", argument: `^/%s$`, value: "/%s", encoded: true},
		{operator: "~", argument: `^/%s/` + long, value: "/%s/" + long, encoded: true},
		{operator: "==", argument: `%s`, value: "%s"},
	} {
		for name, alphabet := range alphabets {
			if slices.Contains(shape.except, name) {
				continue
			}
			letters := []rune(alphabet)
			fill := func(format string, n int, quoted bool) string {
				tag := strings.Map(func(digit rune) rune { return letters[digit-'0'] }, fmt.Sprint(n))
				if shape.encoded {
					tag = url.PathEscape(tag)
				}
				if quoted {
					tag = regexp.QuoteMeta(tag)
				}
				return strings.Replace(format, "%s", tag, 1)
			}
			l := NewList(epoch)
			mark := l.HoldHead()
			var last *Ban
			for n := range bans {
				e, err := Parse([]string{"obj.http.tags", shape.operator, fill(shape.argument, n, shape.operator == "~")})
				if err != nil {
					t.Fatal(err)
				}
				last = l.Add(e, epoch, Options{})
			}
			if v := l.Check(subjectOf("/", "Tags", fill(shape.value, 101123, false)), mark, nil, nil); v.Bans > 0 {
				t.Errorf("%.30s in %s: another tag was tested against %d bans", shape.argument, name, v.Bans)
			}
			if v := l.Check(subjectOf("/", "Tags", fill(shape.value, bans-1, false)), mark, nil, nil); v.Match != last || v.Bans != 1 {
				t.Errorf("%.30s in %s: a banned tag was tested against %d bans, and matched %v", shape.argument, name, v.Bans, v.Match)
			}
		}
	}
}

func TestIndexLevelsOffUnderAFlow(t *testing.T) {
	l := NewList(epoch)
	var marks []*Ban
	for i := range 5000 {
		l.Add(mustParse(t, fmt.Sprintf(shapes["Drupal"], 20000+i)), epoch, Options{})
		if marks = append(marks, l.HoldHead()); len(marks) > 100 {
			l.Release(marks[0])
			marks = marks[1:]
			l.Trim()
		}
	}
	if set := l.index.fields[0].literals[0]; len(set.buckets) != 100 || len(set.tails) != 100 || len(set.filter) > 256 {
		t.Errorf("100 bans take %d buckets, %d tails and %d words of filter", len(set.buckets), len(set.tails), len(set.filter))
	}
}

func BenchmarkCheck(b *testing.B) {
	for name, shape := range shapes {
		b.Run(name, func(b *testing.B) {
			l, mark := listOfShape(b, shape, 10000)
			// On one page, the processor would learn every branch.
			pages, random := make([]*Subject, 4096), rand.New(rand.NewPCG(1, 2))
			for i := range pages {
				pages[i] = pageOfProducts(func(int) int { return random.IntN(20000) })
			}
			for i := 0; b.Loop(); i++ {
				l.Check(pages[i%len(pages)], mark, nil, nil)
			}
		})
	}
}

func BenchmarkAdd(b *testing.B) {
	l := NewList(epoch)
	for i := 0; b.Loop(); i++ {
		l.Add(mustParse(b, fmt.Sprintf(shapes["Magento"], i)), epoch, Options{Supersede: true})
	}
}
