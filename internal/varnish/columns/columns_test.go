package columns

import (
	"strings"
	"testing"
)

func TestFormat(t *testing.T) {
	wide := strings.Repeat("x", 80)
	for want, rows := range map[string][][]string{
		"": nil,
		"active   auto    warm         0    boot\n": {{"active", "auto", "warm", "     0", "boot"}},
		"a     b\n" + wide + "\nccc   d\n":          {{"a", "b"}, {wide}, {"ccc", "d"}},
		"a b  " + wide + "\n":                       {{"a", "b", wide}},
	} {
		if got := Format(rows); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
