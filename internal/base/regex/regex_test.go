package regex

import (
	"errors"
	"strings"
	"sync"
	"testing"
)

func mustCompile(t testing.TB, pattern string) *Regexp {
	t.Helper()
	re, err := Compile(pattern)
	if err != nil {
		t.Fatalf("Compile(%q): %v", pattern, err)
	}
	return re
}

type list = []string

var matchCases = []struct {
	pattern string
	yes, no list
}{
	{``, list{"", "a"}, nil},
	{`^$`, list{"", "\n"}, list{"a", "\n\n"}},
	{`a$`, list{"a", "a\n"}, list{"a\n\n", "a\nb"}},
	{`a\z`, list{"a"}, list{"a\n"}},
	{`(?m)^$`, list{"", "a\n\nb"}, list{"a\n"}},
	{`^.*a.*$`, list{"a", "bab", "a\n"}, list{"b\na", "a\nb"}},
	{`^\s$`, list{" ", "\v", "\f"}, list{"\x85", "\xa0"}},
	{`^\h\v\R\N$`, list{"\xa0\x85\r\n\r"}, list{"hvRN"}},
	{`^.$`, list{"\xc3", "\r"}, list{"é"}},
	{`^é+$`, list{"é", "é\xa9"}, list{"éé"}},
	{`(?i)^k\xe9s$`, list{"K\xe9S"}, list{"\u212a\xe9s", "k\xc9s", "k\xe9\u017f"}},
	{`(?i)^(.)\1$`, list{"aA"}, list{"\xe9\xc9"}},
	{`a\b`, list{"aé", "a"}, list{"a_"}},
	{`(a(?i)b|c)d`, list{"aBd", "Cd"}, list{"abD", "Abd"}},
	{`(?i)[^a]`, list{"b"}, list{"A"}},
	{`(?i)[[:^upper:]]`, list{"1"}, list{"a"}},
	{`^[]a-]+[^]]$`, list{"]-ab"}, list{"a]"}},
	{`^\Qa.b\E+\Q(`, list{"a.bb("}, list{"axb("}},
	{"(?x) a + b # comment\n \\ [ ]", list{"aab  "}, list{"a b"}},
	{`^a{,2}b{2}c{x}$`, list{"a{,2}bbc{x}"}, list{"abbc"}},
	{`^\101\x41\x{41}\o{101}\cA\0\e$`, list{"AAAA\x01\x00\x1b"}, nil},
	{`^\p{Lu}\PL$`, list{"\xc91"}, list{"a1"}},
	{`^a{1500}$`, list{strings.Repeat("a", 1500)}, list{strings.Repeat("a", 1499)}},
	{`^/(?!admin)`, list{"/shop"}, list{"/admin"}},
	{`(?<=\?|&&)id(?=&|$)`, list{"?id", "&&id&"}, list{"&id", "?idx"}},
	{`^(?<q>['"])x\k<q>\g{1}(?P=q)$`, list{`'x'''`}, list{`'x"""`}},
	{`^(?|(a)|(b))\1$`, list{"aa", "bb"}, list{"ab"}},
	{`^(<)?a(?(1)>)$`, list{"<a>", "a"}, list{"<a"}},
	{`^(?>a*)*ab`, list{"ab"}, nil},
	{`a++a|(?>b*)b`, nil, list{"aaa", "bbb"}},
	{`(^|,)p_1(,|$)`, list{"p_1", "c,p_1,d", "p_12,p_1"}, list{"p_12", "xp_1", "P_1"}},
	{`(?i)\.(css|jpe?g)(\?.*)?$`, list{"/a.JPG", "/a.css?v=1"}, list{"/a.cssx", "/css"}},
}

func TestMatch(t *testing.T) {
	for _, c := range matchCases {
		re := mustCompile(t, c.pattern)
		for want, subjects := range map[bool]list{true: c.yes, false: c.no} {
			for _, s := range subjects {
				if got, err := re.Match(s); got != want || err != nil {
					t.Errorf("%q on %q = %v, %v", c.pattern, s, got, err)
				}
				checkEngines(t, re, s)
			}
		}
	}
}

// syntaxErrors are worded as PCRE2 words them.
var syntaxErrors = map[string]string{
	`(`:              "missing closing parenthesis",
	`a)`:             "unmatched closing parenthesis",
	`[a`:             "missing terminating ] for character class",
	`[b-a]`:          "range out of order in character class",
	`[\w-.]`:         "invalid range in character class",
	`[[:nope:]]`:     "unknown POSIX class name",
	`[:alpha:]`:      "POSIX named classes are supported only within a class",
	`*.jpg`:          "quantifier does not follow a repeatable item",
	`^*`:             "quantifier does not follow a repeatable item",
	`a**`:            "quantifier does not follow a repeatable item",
	`a{2,1}`:         "numbers out of order in {} quantifier",
	`a{65536}`:       "number too big in {} quantifier",
	`a\`:             `\ at end of pattern`,
	`\y`:             `unrecognized character follows \`,
	`\x{100}`:        `character code point value in \x{} or \o{} is too large`,
	`(a)\2`:          "reference to non-existent subpattern",
	`(?z)`:           "unrecognized character after (? or (?-",
	`(?<=a+)`:        "lookbehind assertion is not fixed length",
	`(?<n>a)(?<n>b)`: "two named subpatterns have the same name (PCRE2_DUPNAMES not set)",

	strings.Repeat("(", 251) + strings.Repeat(")", 251): "parentheses are too deeply nested",
	`(((ab){999}){999}){999}`:                           "regular expression is too large",
}

func TestSyntaxErrors(t *testing.T) {
	for pattern, want := range syntaxErrors {
		if _, err := Compile(pattern); err == nil || err.Error() != want {
			t.Errorf("Compile(%.40q) = %v, want %q", pattern, err, want)
		}
	}
	if _, err := Compile(strings.Repeat("a", MaxPatternBytes+1)); err == nil || !strings.Contains(err.Error(), "too large") {
		t.Errorf("an overlong pattern gave %v", err)
	}
}

func TestUnsupportedConstructsAreRefused(t *testing.T) {
	for _, pattern := range (list{`(a(?1)?)`, `(?R)`, `(a)\g<1>`, `a(*SKIP)`, `(*UTF)a`, `(?C1)`, `\G`, `\X`, `\p{Greek}`, `(a)(?<=\1)`, `[[:<:]]`}) {
		if _, err := Compile(pattern); err == nil || !strings.HasSuffix(err.Error(), "not supported") {
			t.Errorf("Compile(%q) = %v", pattern, err)
		}
	}
}

func TestMatchesEverything(t *testing.T) {
	for want, patterns := range map[bool]list{
		true:  {``, `.*`, `zzz|`, `^`, `$`, `^.*`, `(a*)$`, `a?`},
		false: {`.`, `.+`, `^$`, `^.*$`, `\b`, `(?!a)`, `a*+^`},
	} {
		for _, pattern := range patterns {
			if got := mustCompile(t, pattern).MatchesEverything(); got != want {
				t.Errorf("%q: got %v", pattern, got)
			}
		}
	}
}

func TestReplace(t *testing.T) {
	for _, c := range []struct{ s, pattern, template, first, all string }{
		{"abc", `b*`, "X", "Xabc", "XaXc"},
		{"abc", ``, "X", "Xabc", "Xabc"},
		{"abab", `|b`, "X", "Xabab", "XaXaX"},
		{"abc", `.*`, "X", "X", "X"},
		{"aaa", `^a`, "X", "Xaa", "Xaa"},
		{"a.a.", `\.`, `\0\0`, "a..a.", "a..a.."},
		{"ab ab", `(a)(x)?(b)`, `\3\2\1\9`, "ba ab", "ba ba"},
		{"a", `a`, `\\1\n\`, `\1n\`, `\1n\`},
		{"é=1;ü=2", `([^=;]+)=\d`, `\1`, "é;ü=2", "é;ü"},
		{"k=1&k=2", `k=\K\d`, "X", "k=X&k=2", "k=X&k=X"},
		{",", `(|,){0,2}$`, `[\1]`, "[,]", "[,]"},
		{"a\n", `$`, "X", "aX\n", "aX\n"},
		{"_ga=1; s=2; _gid=3", `(^|;\s*)_g[a-z]+=[^;]*`, "", "; s=2; _gid=3", "; s=2"},
	} {
		re := mustCompile(t, c.pattern)
		for all, want := range map[bool]string{false: c.first, true: c.all} {
			got, matched, err := re.AppendReplace([]byte(">"), c.s, c.template, all)
			if string(got) != ">"+want || !matched || err != nil {
				t.Errorf("%q in %q, all=%v: %q, %v, %v; want %q", c.pattern, c.s, all, got, matched, err, want)
			}
		}
	}
	if got, matched, err := mustCompile(t, `\d`).AppendReplace([]byte(">"), "a", "X", true); string(got) != ">" || matched || err != nil {
		t.Errorf("no match gave %q, %v, %v", got, matched, err)
	}
}

func TestLimits(t *testing.T) {
	s := strings.Repeat("a", 60) + "!"
	if matched, err := mustCompile(t, `^(a|aa)+$`).Match(s); matched || err != nil {
		t.Errorf("a regular pattern gave %v, %v", matched, err)
	}
	re := mustCompile(t, `^(a|aa)+\1$`)
	if _, err := re.Match(s); !errors.Is(err, ErrLimit) {
		t.Errorf("Match: %v", err)
	}
	if _, _, err := re.AppendReplace(nil, s, "", false); !errors.Is(err, ErrLimit) {
		t.Errorf("AppendReplace: %v", err)
	}
	long := strings.Repeat("a", 64<<10)
	if _, _, err := mustCompile(t, long).AppendReplace(nil, long, strings.Repeat(`\0`, 1000), true); !errors.Is(err, ErrLimit) {
		t.Errorf("a huge result: %v", err)
	}
}

// Without their limits, each of these would take minutes.
func TestCostlyRegularPatternsEnd(t *testing.T) {
	long := strings.Repeat("a", 1<<20)
	for name, c := range map[string]struct{ pattern, template string }{
		"a search to the end for each match": {`a.*b|a`, ""},
		"a large program":                    {strings.Repeat(`\w{1000}`, 30) + `\d`, ""},
		"a phrase that overlaps itself":      {`(?i)` + long[:30_000] + `b`, ""},
		"a template of empty groups":         {`a`, strings.Repeat(`\9`, 100_000)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if _, _, err := mustCompile(t, c.pattern).AppendReplace(nil, long, c.template, true); !errors.Is(err, ErrLimit) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestOnlyGroupsThatATemplateCanNameAreCaptured(t *testing.T) {
	re := mustCompile(t, `(((((((((((a)(b))c)d)e)f)g)h)i)j)k)`)
	got, _, err := re.AppendReplace(nil, "abcdefghijk", `\1 \9`, false)
	if groups := re.matcher().linear().re.NumSubexp(); string(got) != "abcdefghijk abc" || err != nil || groups != maxTemplateGroup {
		t.Errorf("got %q, %v, with %d groups", got, err, groups)
	}
}

func TestCommonPatternsNeedOnlyStringComparisons(t *testing.T) {
	patterns := list{
		`^/(pub/)?(media|static)/`, `/graphql`, `^/admin/.*$`, `^.*/ajax/.*$`, `(?i)\.(png|gif|jpe?g|css|js)(\?.*)?$`,
		`(?i)(no-cache|no-store|private)`, `^$`, `^/(cron|install)\.php$`, `\bnode:1\b`, `(^|\s)(a|b)(\s|$)`,
	}
	for _, shape := range banShapes {
		patterns = append(patterns, shape.pattern)
	}
	for _, pattern := range patterns {
		re := mustCompile(t, pattern)
		if re.matcher().exact == nil {
			t.Errorf("%.60q needs an engine", pattern)
		}
		if n := testing.AllocsPerRun(5, func() { _, _ = re.Match("/static/é,cat_p_7,a.CSS") }); n != 0 {
			t.Errorf("%.60q allocates", pattern)
		}
	}
}

func TestConcurrentFirstUse(t *testing.T) {
	for _, pattern := range (list{`ab`, `a+b`, `a(?=b)`}) {
		re := mustCompile(t, pattern)
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				if matched, err := re.Match("xab"); !matched || err != nil {
					t.Errorf("%q: %v, %v", pattern, matched, err)
				}
			})
		}
		wg.Wait()
	}
}
