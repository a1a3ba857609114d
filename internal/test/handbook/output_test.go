package handbook

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

// varying matches what differs from run to run: ports, times, durations and the
// numbers of transactions. The rest of a match, which the groups hold, must be equal.
var varying = regexp.MustCompile(`(127\.0\.0\.1:|Object |X-Varnish: |>> )\d+|\b[\d.]+s\b|(Age: |TTL: )\d+\.\d{3}|(Date: ).* GMT|\d{4}-\d\d-\d\d(T)[\d:]{8}Z`)

// sameOutput compares two texts line by line. The width of columns and empty lines do not count.
func sameOutput(a, b string) bool {
	return slices.Equal(steadyLines(a), steadyLines(b))
}

func steadyLines(text string) (lines []string) {
	for line := range strings.Lines(varying.ReplaceAllString(text, "$1$2$3$4*")) {
		if words := strings.Fields(line); len(words) > 0 {
			lines = append(lines, strings.Join(words, " "))
		}
	}
	return lines
}

func TestOutputIsCompared(t *testing.T) {
	const shown = "2 objects for 127.0.0.1:8081\nAge: 0.046s\n"
	for printed, same := range map[string]bool{
		"2 objects  for 127.0.0.1:40000\r\nAge: 12.000s\n\n": true,
		"1 objects for 127.0.0.1:8081\nAge: 0.046s\n":        false,
		"2 objects for 127.0.0.1:8081\nTTL: 0.046s\n":        false,
		"2 objects for 127.0.0.1:8081\n":                     false,
		shown + "more\n":                                     false,
	} {
		if sameOutput(printed, shown) != same {
			t.Errorf("%q: want %v", printed, same)
		}
	}
}
