package fetch

import "testing"

func TestVersionsAreTheSameOnlyByAStrongValidator(t *testing.T) {
	for _, c := range []struct {
		a, b Version
		want bool
	}{
		{Version{10, 0, `"a"`}, Version{10, 0, `"a"`}, true},
		{Version{10, 1, `"a"`}, Version{10, 2, `"a"`}, true}, // copies on two servers
		{Version{10, 1, `W/"a"`}, Version{10, 1, `W/"a"`}, true},
		{Version{10, 1, `"a"`}, Version{10, 1, ""}, true},
		{Version{10, 1, `"a"`}, Version{11, 1, `"a"`}, false},
		{Version{10, 1, `"a"`}, Version{10, 1, `"b"`}, false},
		{Version{10, 1, `"a"`}, Version{10, 1, `W/"a"`}, false},
		{Version{10, 0, `W/"a"`}, Version{10, 0, `W/"a"`}, false},
		{Version{10, 1, ""}, Version{10, 2, ""}, false},
		{Version{10, 0, ""}, Version{10, 0, ""}, false},
	} {
		if c.a.Same(c.b) != c.want || c.b.Same(c.a) != c.want {
			t.Errorf("%v and %v: want %t", c.a, c.b, c.want)
		}
	}
}

func TestTheStoredFormOfAPart(t *testing.T) {
	const stored = `1048576 2097152 5000000 946684800 "a b"`
	want := Part{Span{1 << 20, 2 << 20}, Version{5_000_000, 946_684_800, `"a b"`}}
	if got, ok := decodePart(stored); !ok || got != want || want.encode() != stored {
		t.Errorf("read %v, and wrote %s", got, want.encode())
	}
	if _, ok := decodePart("1 2 3"); ok {
		t.Error("a part that is cut short was read")
	}
}
