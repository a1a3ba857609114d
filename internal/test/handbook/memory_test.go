package handbook

import (
	"math/big"
	"regexp"
	"slices"
	"strings"
	"testing"

	"cached/memory"
)

// The page has a row for each class but the objects, in the order of the classes.
func TestSharesAreThoseOfTheBudget(t *testing.T) {
	budget := memory.New(1 << 30)
	var shown, want []string
	for _, row := range regexp.MustCompile(`(?m)^\|[^|]+\| (\d+/\d+|All)\b`).FindAllStringSubmatch(readFile(t, "docs/memory.md"), -1) {
		shown = append(shown, strings.Replace(row[1], "All", "1/1", 1))
	}
	for class := memory.Fills; class <= memory.Diagnostics; class++ {
		want = append(want, big.NewRat(budget.Share(class), budget.Size()).String())
	}
	if !slices.Equal(shown, want) {
		t.Errorf("docs/memory.md gives the shares %v, and the budget %v", shown, want)
	}
}
