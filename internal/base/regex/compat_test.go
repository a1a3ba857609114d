//go:build compat

package regex

import (
	"encoding/hex"
	"fmt"
	"maps"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// trial is a pattern with its subjects, and what pcre2test made of them.
type trial struct {
	pattern  string
	subjects []string
	failure  string
	// For each subject: a plain match, then a non-empty one from each offset.
	results []pcreMatch
}

type pcreMatch struct {
	groups []string // nil if there is no match
	after  string
}

func runPCRE2(t *testing.T, trials []trial) {
	var script strings.Builder
	for _, tr := range trials {
		// Some of PCRE2's optimizations are known to change results.
		fmt.Fprintf(&script, "/%s/hex,aftertext,no_start_optimize,no_auto_possess,no_dotstar_anchor\n", hex.EncodeToString([]byte(tr.pattern)))
		for _, s := range tr.subjects {
			var escaped string
			for i := range len(s) {
				escaped += fmt.Sprintf(`\x%02x`, s[i])
			}
			fmt.Fprintf(&script, "%s\\=offset=0\n", escaped)
			for offset := range len(s) {
				fmt.Fprintf(&script, "%s\\=notempty,offset=%d\n", escaped, offset)
			}
		}
		script.WriteString("\n")
	}
	cmd := exec.Command("pcre2test", "-q")
	cmd.Stdin = strings.NewReader(script.String())
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("pcre2test (from pcre2-utils): %v", err)
	}
	for i, block := range strings.SplitN(string(out), "\n\n", len(trials)) {
		trials[i].read(block)
	}
}

var printedByte = regexp.MustCompile(`\\x[0-9a-f]{2}`)

func (tr *trial) read(block string) {
	for _, line := range strings.Split(block, "\n")[1:] {
		if strings.HasPrefix(line, "Failed: ") && tr.results == nil {
			tr.failure = strings.SplitN(line, ": ", 3)[2]
			return
		}
		if strings.HasPrefix(line, `\`) {
			tr.results = append(tr.results, pcreMatch{})
		}
		if len(line) < 4 || line[0] != ' ' {
			continue
		}
		text := printedByte.ReplaceAllStringFunc(line[4:], func(escape string) string {
			c, _ := strconv.ParseUint(escape[2:], 16, 8)
			return string([]byte{byte(c)})
		})
		if m := &tr.results[len(tr.results)-1]; line[2] == '+' {
			m.after = text
		} else {
			m.groups = append(m.groups, strings.TrimPrefix(text, "<unset>"))
		}
	}
}

// replaceAll builds the expected result of replacing by allGroups.
func replaceAll(s string, results []pcreMatch) string {
	out, copied := "", 0
	for m := results[0]; m.groups != nil; m = results[1+copied] {
		end := len(s) - len(m.after)
		groups := append(m.groups, "", "", "")[:4]
		out += s[copied:end-len(groups[0])] + "<" + strings.Join(groups, "|") + ">"
		if copied = end; copied == len(s) {
			break
		}
	}
	return out + s[copied:]
}

func compareWithPCRE2(t *testing.T, trials []trial) {
	runPCRE2(t, trials)
	for _, tr := range trials {
		re, err := Compile(tr.pattern)
		if err != nil && strings.HasSuffix(err.Error(), "not supported") {
			continue
		}
		if (err != nil) != (tr.failure != "") {
			t.Errorf("%q: got error %v, PCRE2 says %q", tr.pattern, err, tr.failure)
		}
		if err != nil || tr.failure != "" {
			continue
		}
		for _, s := range tr.subjects {
			results := tr.results[:1+len(s)]
			tr.results = tr.results[len(results):]
			matched, _ := re.Match(s)
			got, _, _ := re.AppendReplace(nil, s, allGroups, true)
			if want := replaceAll(s, results); matched != (results[0].groups != nil) || matched && string(got) != want {
				t.Errorf("%q on %q: got %v, %q; PCRE2 gives %q", tr.pattern, s, matched, got, want)
				break
			}
		}
	}
}

func TestCompatTables(t *testing.T) {
	var trials []trial
	for _, c := range matchCases {
		short := slices.DeleteFunc(slices.Concat(c.yes, c.no), func(s string) bool { return len(s) > 100 })
		trials = append(trials, trial{pattern: c.pattern, subjects: short})
	}
	compareWithPCRE2(t, trials)

	trials = nil
	for pattern := range maps.Keys(syntaxErrors) {
		trials = append(trials, trial{pattern: pattern})
	}
	runPCRE2(t, trials)
	for _, tr := range trials {
		if want := syntaxErrors[tr.pattern]; tr.failure != want {
			t.Errorf("%.40q: we say %q, PCRE2 says %q", tr.pattern, want, tr.failure)
		}
	}
}

func TestCompatRandomPatterns(t *testing.T) {
	trials := make([]trial, 6000)
	for i := range trials {
		g := newGenerator(uint64(i), i%2 == 0)
		trials[i].pattern = g.pattern()
		for range 8 {
			trials[i].subjects = append(trials[i].subjects, g.subject())
		}
	}
	compareWithPCRE2(t, trials)
}

// Soups of syntax test the parser's corners.
func TestCompatRandomSyntax(t *testing.T) {
	pieces := strings.Fields(`a a b A 1 8 0 , - - : ^ $ . * + ? | ( ( ) ) ) [ [ ] ] { } {2} {1,2} \ \ \Q \E \d \b \x \c \g \k \N \1 \pL
		(? (?i) (?x) (?xx) (?^ (?# (?<n> (?( (?<= < > ' n i # = ! [:alpha:] [:^lower:]`)
	pieces = append(pieces, " ", "\n")
	trials := make([]trial, 30000)
	for i := range trials {
		g := newGenerator(uint64(i), false)
		for range 1 + g.IntN(6) {
			trials[i].pattern += g.pick(pieces...)
		}
		if i%3 == 0 {
			trials[i].pattern = "[" + trials[i].pattern + "]"
		}
		trials[i].subjects = list{"aab A1,-", "80:^]{2}", "\x01 #n\n[ag"}
	}
	compareWithPCRE2(t, trials)
}
