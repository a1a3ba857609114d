package regex

import (
	"errors"
	"slices"
	"strings"
	"testing"
)

const allGroups = `<\0|\1|\2|\3>`

// checkEngines holds every fast path equal to the backtracker, which runs the
// whole pattern with no shortcut.
func checkEngines(t *testing.T, re *Regexp, s string) {
	t.Helper()
	m := re.matcher()
	want, err := m.backtracker().match(s)
	if errors.Is(err, ErrLimit) && m.backtracker().search != nil {
		return
	}
	if got, gotErr := re.Match(s); got != want || gotErr != nil || err != nil {
		t.Fatalf("%q on %q: Match = %v, %v; the backtracker says %v, %v", re, s, got, gotErr, want, err)
	}
	linear := m.linearFor(s)
	if linear != nil {
		for _, match := range []func(string) (bool, error){linear.match, linear.matchTimed} {
			if got, err := match(s); got != want && err == nil {
				t.Fatalf("%q on %q: Go's regexp says %v", re, s, got)
			}
		}
	}
	for _, all := range []bool{false, true} {
		r := replacement{limit: maxReplacedBytes, subject: s, template: allGroups, all: all}
		slow, _, err := r.finish(nil, m.backtracker().replace(&r))
		fast, matched, fastErr := re.AppendReplace(nil, s, allGroups, all)
		if err == nil && fastErr == nil && (string(fast) != string(slow) || matched != want) {
			t.Fatalf("%q on %q, all=%v: replaced %q; the backtracker gives %q", re, s, all, fast, slow)
		}
		if err == nil && linear != nil && linear.sameExtents && isASCII(s) {
			r = replacement{limit: maxReplacedBytes, subject: s, template: allGroups, all: all}
			complete, err := linear.replaceTimed(&r)
			if timed, _, _ := r.finish(nil, nil); complete && err == nil && string(timed) != string(slow) {
				t.Fatalf("%q on %q, all=%v: under a clock, replaced %q; the backtracker gives %q", re, s, all, timed, slow)
			}
		}
	}
	if want {
		checkRequirements(t, re, s)
	}
}

// checkRequirements tests what Literals and Tokens claim of a matching subject.
func checkRequirements(t *testing.T, re *Regexp, s string) {
	t.Helper()
	for _, set := range re.Literals() {
		if !slices.ContainsFunc(set, func(l Literal) bool { return occurs(l, s) }) {
			t.Fatalf("%q matches %q, which has none of %v", re, s, set)
		}
	}
	fields := strings.FieldsFunc(s, func(r rune) bool { return strings.ContainsRune(", \t\n\v\f\r", r) })
	if tokens, ok := re.Tokens(); ok && !slices.ContainsFunc(tokens, func(t string) bool { return slices.Contains(fields, t) }) {
		t.Fatalf("%q matches %q, which has none of the tokens %q", re, s, tokens)
	}
}

func occurs(l Literal, s string) bool {
	if l.Caseless {
		s = lowerString(s)
	}
	for start, end := 0, len(l.Text); end <= len(s); start, end = start+1, end+1 {
		if s[start:end] == l.Text && l.Before.HoldsAt(s, start-1) && l.After.HoldsAt(s, end) {
			return true
		}
	}
	return false
}

func TestEnginesAgreeAndRequirementsHold(t *testing.T) {
	for seed := range uint64(1200) {
		g := newGenerator(seed, seed%4 == 0)
		re, err := Compile(g.pattern())
		if err != nil {
			continue
		}
		for range 12 {
			checkEngines(t, re, g.subject())
		}
	}
}

// Short patterns mostly take the string paths, and their subjects can be
// listed in full.
func TestShortPatternsOnEverySubject(t *testing.T) {
	subjects := []string{""}
	for i := 0; len(subjects[i]) < 3; i++ {
		for _, c := range "ab,A\n" {
			subjects = append(subjects, subjects[i]+string(c))
		}
	}
	for seed := range uint64(150) {
		re := mustCompile(t, newGenerator(seed, false).alternatives(0))
		for _, s := range subjects {
			checkEngines(t, re, s)
		}
	}
}

func FuzzTranslate(f *testing.F) {
	for _, c := range matchCases {
		f.Add(c.pattern, strings.Join(c.yes, ""))
	}
	f.Fuzz(func(t *testing.T, pattern, s string) {
		if re, err := Compile(pattern); err == nil && len(pattern) < 200 && len(s) < 100 {
			checkEngines(t, re, s)
		}
	})
}
