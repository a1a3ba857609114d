package param

import (
	"encoding/json"
	"strconv"
	"testing"
)

// FuzzSet holds, for every kind of parameter, that a refused value changes
// nothing, and that an accepted one is shown in a form that sets it again.
func FuzzSet(f *testing.F) {
	for i, row := range NewTable().rows {
		f.Add(uint8(i), row.def)
	}
	for _, text := range []string{"1.5GB", "0x10", "-1", "90 m", "+http2,-validate_headers", "+Debug -Hit", "1,2,3.5"} {
		f.Add(uint8(0), text)
	}
	f.Fuzz(func(t *testing.T, index uint8, text string) {
		table := NewTable()
		row := table.rows[int(index)%len(table.rows)]
		before := row.variable.String()
		err := table.Set(row.name, text)
		shown := row.variable.String()
		if err != nil {
			if shown != before {
				t.Fatalf("%s=%q was refused, and changed %q to %q", row.name, text, before, shown)
			}
			return
		}
		if !json.Valid(row.variable.json()) {
			t.Fatalf("%s=%q is not JSON: %s", row.name, text, row.variable.json())
		}
		again := shown
		if _, escaped := row.variable.(freeText); escaped {
			again, _ = strconv.Unquote(`"` + shown + `"`)
		}
		if err := table.Set(row.name, again); err != nil || row.variable.String() != shown {
			t.Fatalf("%s=%q shows as %q, which sets %q: %v", row.name, text, shown, row.variable.String(), err)
		}
	})
}
