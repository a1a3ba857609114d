package txn

import (
	"testing"

	"cached/internal/param"
	"cached/internal/wire/header"
)

func targetedControl(value string) (string, bool) {
	params := &param.Values{Standards: param.Standards{CDNCacheControl: true}}
	return TargetedControl(header.List{{Name: "cdn-cache-control", Value: value}}, params)
}

func TestTargetedControl(t *testing.T) {
	const ignored = "(ignored)"
	for value, want := range map[string]string{
		"max-age=60":                     "max-age=60",
		"max-age=60;unit=s, other=(1 2)": "max-age=60",
		"max-age=1, max-age=2":           "max-age=2",
		"max-age=-1":                     "max-age=0",
		`no-cache="Set-Cookie"`:          "no-cache",
		`note="private"`:                 "",
		"none":                           "",
		`private, max-age="60"`:          "private",
		`max-age="60"`:                   ignored,
		"max-age=1.5, must-revalidate":   ignored,
		"max-age=(60)":                   ignored,
		"no-store=?0":                    ignored,
		"Max-Age=60":                     ignored,
		"max-age=60,":                    ignored,
		"":                               ignored,
	} {
		got, ok := targetedControl(value)
		if !ok {
			got = ignored
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", value, got, want)
		}
	}
}

// What comes out means the same when it is read again.
func FuzzTargetedControl(f *testing.F) {
	for _, seed := range []string{"max-age=60, private", `a=@1, b=%"%c3", c=:YQ==:;d=?1, e=(1 "x")`, "a=@", `a=%"%`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		directives, _ := targetedControl(value)
		if again, _ := targetedControl(directives); again != directives {
			t.Errorf("%q gives %q, and that gives %q", value, directives, again)
		}
	})
}
