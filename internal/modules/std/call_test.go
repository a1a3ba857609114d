package std_test

import (
	"testing"

	"cached/internal/modules"
	"cached/internal/vcl"
)

// The subroutine's statements are checked as if it were called in that place.
func TestTimedCallCountsAsACall(t *testing.T) {
	for work, loads := range map[string]bool{
		"set req.url = \"/\";":  true,
		"set beresp.ttl = 1s;":  false,
		"return (deliver);":     false,
		"std.timed_call(work);": false,
	} {
		text := "vcl 4.1; import std; backend b none; sub vcl_recv { std.timed_call(work); } sub work {" + work + "}"
		if _, err := vcl.Compile(vcl.Source{Name: "test", Text: text}, vcl.Options{Modules: modules.Builtin()}); (err == nil) != loads {
			t.Errorf("%s: got %v", work, err)
		}
	}
}
