package header

import (
	"slices"
	"testing"
)

func TestListKeepsOrderAndCase(t *testing.T) {
	list := List{{"X-a", "1"}, {"Other", "o"}, {"x-A", "2"}}
	if got := slices.Collect(list.Values("X-A")); !slices.Equal(got, []string{"1", "2"}) {
		t.Errorf("Values = %q", got)
	}
	if got, ok := list.Line("x-a", 1); got != "2" || !ok {
		t.Errorf("Line 1 = %q, %v", got, ok)
	}
	if _, ok := list.Line("x-a", 2); ok {
		t.Error("found a third line")
	}
	list.Set("X-A", "3")
	if want := (List{{"Other", "o"}, {"X-A", "3"}}); !slices.Equal(list, want) {
		t.Errorf("after Set: %q, want %q", list, want)
	}
}

func TestEqualFoldIsASCIIOnly(t *testing.T) {
	for _, c := range []struct {
		a, b string
		want bool
	}{{"ETag", "etag", true}, {"a^", "a~", false}, {"é", "É", false}, {"k", "\u212a", false}} {
		if got := EqualFold(c.a, c.b); got != c.want {
			t.Errorf("EqualFold(%q, %q) = %v", c.a, c.b, got)
		}
	}
}

func TestElementsRespectQuotes(t *testing.T) {
	list := List{{"Cache-Control", `private="a, max-age=9\"", ,public`}, {"cache-control", `Max-Age = "5"`}}
	want := []string{`private="a, max-age=9\""`, "public", `Max-Age = "5"`}
	if got := slices.Collect(list.Elements("Cache-Control")); !slices.Equal(got, want) {
		t.Errorf("Elements = %q, want %q", got, want)
	}
	if got, ok := list.Directive("Cache-Control", "max-age"); got != "5" || !ok {
		t.Errorf("max-age = %q, %v", got, ok)
	}
	if list.HasToken("Cache-Control", "private") || !list.HasToken("Cache-Control", "PUBLIC") {
		t.Error("HasToken must match whole elements, in any case")
	}
}

func TestIsToken(t *testing.T) {
	for text, want := range map[string]bool{"X-a_1!": true, "": false, "a b": false, "a:": false, "\xe9": false} {
		if got := IsToken(text); got != want {
			t.Errorf("IsToken(%q) = %v", text, got)
		}
	}
}
