package param

import (
	"encoding/json"
	"errors"
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"cached/internal/varnish/profile"
)

var update = flag.Bool("update", false, "rewrite docs/parameters.md")

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func TestReferenceIsCurrent(t *testing.T) {
	const path = "../../docs/parameters.md"
	if *update {
		if err := os.WriteFile(path, []byte(Reference(profile.Default())), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if page, err := os.ReadFile(path); err != nil || string(page) != Reference(profile.Default()) {
		t.Fatalf("%s is stale (%v): run go test ./internal/param -update", path, err)
	}
}

func describe(t *testing.T, table *Table, name string) Info {
	t.Helper()
	info, err := table.Describe(name)
	if err != nil {
		t.Fatal(err)
	}
	return info
}

func TestDefaultsAreCanonicalAndEncode(t *testing.T) {
	table := NewTable()
	seen := map[string]bool{}
	for _, info := range table.All() {
		if info.Changed() || seen[info.Name] {
			t.Errorf("%s: value %q, default %q, repeated %v", info.Name, info.text, info.Default, seen[info.Name])
		}
		seen[info.Name] = true
		if _, err := json.Marshal(info); err != nil {
			t.Errorf("%s: %v", info.Name, err)
		}
		if err := table.Reset(info.Name); err != nil {
			t.Errorf("%s: %v", info.Name, err)
		}
	}
}

func TestSyntax(t *testing.T) {
	for _, c := range []struct{ name, value, shown string }{
		{"ban_dups", "NO", "off"},
		{"ban_dup", "disable", "off"},
		{"ban_cutoff", "0x10", "16"},
		{"ban_cutoff", "-1", "unlimited"},
		{"default_ttl", "1.5h", "5400.000"},
		{"send_timeout", ".8", "0.800"},
		{"default_keep", "1000y", "2522880000.000"},
		{"clock_skew", "1m", "60"},
		{"cli_limit", "128", "128b"},
		{"cli_limit", "1.5 KB", "1.50k"},
		{"vsl_space", "2m", "2M"},
		{"feature", "+http2,+ESI_ignore_https", "+http2,+esi_ignore_https,+validate_headers"},
		{"feature", "none", "none"},
		{"tag_headers", "A, b", "A,b"},
		{"tag_headers", "none", "none"},
		{"pool_req", "1,2,3.5", "1,2,3.5"},
		{"soft_refresh_rate", "0.5", "0.5"},
	} {
		table := NewTable()
		if err := table.Set(c.name, c.value); err != nil {
			t.Errorf("%s=%s: %v", c.name, c.value, err)
		} else if got := describe(t, table, c.name).text; got != c.shown {
			t.Errorf("%s=%s is shown as %q, want %q", c.name, c.value, got, c.shown)
		}
	}
}

func TestRefusedValueChangesNothing(t *testing.T) {
	for _, c := range []struct{ name, value, why string }{
		{"ban_dups", "maybe", `use "on" or "off"`},
		{"ban_lurker_batch", "0", "Must be at least 1"},
		{"ban_lurker_batch", "abc", "Not a number (abc)"},
		{"ban_lurker_batch", "", "Not a number ()"},
		{"ban_lurker_age", "-1", "Must be greater or equal to 0.000"},
		{"ban_lurker_age", "x", "Invalid number (x)"},
		{"ban_lurker_age", "1x", "Unknown duration unit (1x): use ms, s, m, h, d, w or y"},
		{"cli_limit", "1", "Must be at least 128b"},
		{"cli_limit", "1G", "Must be no more than 99999999b\n"},
		{"gzip_level", "10", "Must be no more than 9"},
		{"thread_pool_max", "99", "Must be at least 100 (thread_pool_min)"},
		{"vsl_reclen", "16k", "Must be no more than 16372b\n"},
		{"feature", "+http2,+bogus", "Unknown feature bit (+bogus)"},
		{"debug", "syncvsl", "Missing '+' or '-' (syncvsl)"},
		{"vsl_mask", "+Hash,-Bogus", "Unknown VSL tag (-Bogus)"},
		{"pool_req", "3,2,1", "min_pool cannot be larger than max_pool"},
		{"tag_headers", "a:b", "Not a header name (a:b)"},
		{"cli_banner_version", "4.1\n", "Not a version number such as 7.1.1 (4.1\n)"},
	} {
		table := NewTable()
		before := table.Values()
		want := c.why + "\n\n(attempting to set param '" + c.name + "' to '" + c.value + "')"
		if err := table.Set(c.name, c.value); err == nil || err.Error() != want {
			t.Errorf("%s=%s: got %q, want %q", c.name, c.value, err, want)
		}
		if table.Values() != before || describe(t, table, c.name).Changed() {
			t.Errorf("%s=%s was refused, but changed something", c.name, c.value)
		}
	}
}

func TestSnapshotsAndHooks(t *testing.T) {
	table := NewTable()
	old := table.Values()
	var seen []time.Duration
	table.OnChange(func(v *Values) { seen = append(seen, v.DefaultTTL) })
	if err := errors.Join(table.Set("default_ttl", "1"), table.Reset("default_ttl")); err != nil {
		t.Fatal(err)
	}
	if want := []time.Duration{2 * time.Minute, time.Second, 2 * time.Minute}; !slices.Equal(seen, want) {
		t.Errorf("the hook saw %v, want %v", seen, want)
	}
	if err := table.Set("feature", "+http2"); err != nil || old.Feature.HTTP2 || !table.Values().Feature.HTTP2 {
		t.Errorf("error %v, old snapshot %+v, new %+v", err, old.Feature, table.Values().Feature)
	}
	if err := table.Reset("feature"); err != nil || table.Values().Feature != old.Feature {
		t.Errorf("after a reset: error %v, %+v", err, table.Values().Feature)
	}
}

func TestProtect(t *testing.T) {
	table := NewTable()
	if table.Protect("ban_dups") != nil || table.Protect("nosuch") == nil {
		t.Fatal("Protect must know exactly the names in the table")
	}
	for _, err := range []error{table.Set("ban_dups", "off"), table.Set("ban_dup", "off"), table.Reset("ban_dups")} {
		if _, ok := errors.AsType[*ProtectedError](err); !ok {
			t.Errorf("got %v, want a ProtectedError", err)
		}
	}
}

func TestShow(t *testing.T) {
	table := NewTable()
	if err := table.Set("ban_lurker_age", "1"); err != nil {
		t.Fatal(err)
	}
	if got, want := describe(t, table, "ban_dups").Short(), "ban_dups                      on [bool] (default)\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	long := describe(t, table, "ban_lurker_age").Long()
	head := "ban_lurker_age\n        Value is: 1.000 [seconds]\n        Default is: 60.000\n        Minimum is: 0.000\n\n        The lurker"
	if !strings.HasPrefix(long, head) || !strings.HasSuffix(long, ".\n\n") {
		t.Errorf("got %q", long)
	}
	if long := describe(t, table, "thread_pools").Long(); !strings.Contains(long, "no effect") {
		t.Errorf("a parameter with no effect must say so: %q", long)
	}
}

func TestSizesSurviveFormatting(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.Int64Range(0, 1<<20).Draw(t, "mantissa") << rapid.IntRange(0, 32).Draw(t, "shift")
		if got, err := ParseBytes(FormatBytes(n)); got != n || err != nil {
			t.Fatalf("%d is written %s and read as %d (%v)", n, FormatBytes(n), got, err)
		}
	})
}

func TestAnyTextIsAcceptedOrRefused(t *testing.T) {
	table := NewTable()
	rapid.Check(t, func(t *rapid.T) {
		value := rapid.OneOf(rapid.String(), rapid.StringMatching(`[-+]?[0-9.,]{0,25}[a-zA-Z]{0,2}`)).Draw(t, "value")
		for _, row := range table.rows {
			if table.Set(row.name, value) == nil && !json.Valid(row.variable.json()) {
				t.Fatalf("%s=%q gives the JSON %s", row.name, value, row.variable.json())
			}
		}
	})
}

func TestChoiceIsToldFromDefault(t *testing.T) {
	table := NewTable()
	for _, step := range []struct {
		name, value    string // an empty value resets
		grace, refused bool
	}{
		{"default_ttl", "5", false, false},
		{"default_grace", "10", true, false},
		{"feature", "-http2", true, true},
		{"feature", "+https_scheme", true, true},
		{"feature", "+http2", true, false},
		{"feature", "-http2", true, true},
		{"feature", "", true, false},
		{"default_grace", "", false, false},
	} {
		var err error
		if step.value == "" {
			err = table.Reset(step.name)
		} else {
			err = table.Set(step.name, step.value)
		}
		if v := table.Values(); err != nil || v.GraceChosen != step.grace || v.Feature.HTTP2Refused != step.refused {
			t.Errorf("after %+v: %v, GraceChosen %v, HTTP2Refused %v", step, err, v.GraceChosen, v.Feature.HTTP2Refused)
		}
	}
}
