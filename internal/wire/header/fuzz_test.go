package header

import (
	"slices"
	"strings"
	"testing"
)

// FuzzElements holds the splitting of lists equal to a split at commas where
// nothing is quoted, and unchanged by writing the elements out again.
func FuzzElements(f *testing.F) {
	for _, value := range []string{"", "a, b ,,c", `max-age = "1", private="a,b\",c", no-store`, `"open, \`} {
		f.Add(value)
	}
	elementsOf := func(value string) []string { return slices.Collect(List{{"A", value}}.Elements("a")) }
	f.Fuzz(func(t *testing.T, value string) {
		got := elementsOf(value)
		if again := elementsOf(strings.Join(got, ", ")); !slices.Equal(again, got) {
			t.Fatalf("%q has %q, which joined have %q", value, got, again)
		}
		var plain []string
		for element := range strings.SplitSeq(value, ",") {
			if element = strings.Trim(element, " \t"); element != "" {
				plain = append(plain, element)
			}
		}
		if !strings.Contains(value, `"`) && !slices.Equal(got, plain) {
			t.Fatalf("%q has %q, want %q", value, got, plain)
		}
		list := List{{"A", value}}
		for _, element := range got {
			key, _, _ := strings.Cut(element, "=")
			if _, ok := list.Directive("a", Trim(key)); !ok || !list.HasToken("a", element) {
				t.Fatalf("%q: %q is not found", value, element)
			}
		}
	})
}
