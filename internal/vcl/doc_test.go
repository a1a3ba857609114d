package vcl

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"cached/internal/txn"
	"cached/internal/vcl/check"
)

const manual = "../../docs/vcl.md"

var update = flag.Bool("update", false, "rewrite the tables in "+manual)

func variableTable() string {
	rows := slices.Clone(variables())
	slices.SortStableFunc(rows, func(a, b variable) int { return cmp.Compare(a.Name, b.Name) })
	var b strings.Builder
	b.WriteString("| Variable | Type | Read in | Set in | Meaning |\n|---|---|---|---|---|\n")
	for _, v := range rows {
		name := "`" + v.Name + "`"
		if v.Kind == check.KindHeader {
			name = "`" + v.Name + ".*`"
		}
		if v.Version != 0 {
			name += fmt.Sprintf(" (%.1f)", float64(v.Version)/10)
		}
		changed := txn.SubNames(v.Write | v.Unset)
		if v.Write == v.Read && v.Write != 0 {
			changed = "the same"
		}
		subs := strings.ReplaceAll(txn.SubNames(v.Read)+" | "+changed, "vcl_", "")
		fmt.Fprintf(&b, "| %s | %v | %s | %s |\n", name, v.Kind, subs, v.doc)
	}
	return b.String()
}

func returnTable() string {
	var b strings.Builder
	b.WriteString("| Subroutine | May return |\n|---|---|\n")
	for sub := range txn.Sub(txn.NumSubs) {
		var actions []string
		for _, action := range check.LegalReturns(sub) {
			actions = append(actions, "`"+action.String()+"`")
		}
		fmt.Fprintf(&b, "| `%v` | %s |\n", sub, strings.Join(actions, ", "))
	}
	return b.String()
}

func TestManualHasCurrentTables(t *testing.T) {
	old := readFile(t, manual)
	text := old
	for name, table := range map[string]string{"variables": variableTable(), "returns": returnTable()} {
		start := "<!-- " + name + ": go test ./internal/vcl -update -->\n"
		before, rest, _ := strings.Cut(text, start)
		_, after, found := strings.Cut(rest, "<!-- end -->")
		if !found {
			t.Fatalf("no place for the table of %s", name)
		}
		text = before + start + "\n" + table + "\n<!-- end -->" + after
	}
	switch {
	case text == old:
	case !*update:
		t.Error(manual + " is out of date: run go test ./internal/vcl -update")
	default:
		if err := os.WriteFile(manual, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}
