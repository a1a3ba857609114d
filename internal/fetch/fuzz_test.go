package fetch

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"cached/internal/param"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

// The plain twins of header.List.Elements and deltaSeconds.
var (
	listElement  = regexp.MustCompile(`(?s)(?:[^",]|"(?:[^"\\]|\\.|\\$)*(?:"|$))+`)
	wholeSeconds = regexp.MustCompile(`(?s)^([0-9]+)[ \t]*(?:[,.].*)?$`)
)

// FuzzLists covers what is read from comma-separated fields: their elements,
// Cache-Control, Age and Connection.
func FuzzLists(f *testing.F) {
	for _, text := range []string{`private="a, max-age=1", max-age="5"`, "s-maxage=7,,must-revalidate", `a="\"",b`, "12 , 3", "close, X-A"} {
		f.Add(text)
	}
	params := param.NewTable().Values()
	f.Fuzz(func(t *testing.T, text string) {
		var elements []string
		for _, element := range listElement.FindAllString(text, -1) {
			if element = strings.Trim(element, " \t"); element != "" {
				elements = append(elements, element)
			}
		}
		if got := slices.Collect((header.List{{Name: "A", Value: text}}).Elements("a")); !slices.Equal(got, elements) {
			t.Fatalf("elements %q, want %q", got, elements)
		}

		var seconds float64
		if match := wholeSeconds.FindStringSubmatch(text); match != nil {
			seconds, _ = strconv.ParseFloat(match[1], 64) // too many digits are infinity
		}
		if got := deltaSeconds(text); got != min(seconds, math.MaxUint32) {
			t.Fatalf("%v seconds, want %v", got, seconds)
		}

		// One line or many, a field means the same.
		judge := func(lines ...string) (freshness, txn.CloseReason, bool) {
			head := http1.Head{Status: 200, Header: header.List{{Name: "X-A"}}}
			for _, line := range lines {
				head.Header.Add("Cache-Control", line)
				head.Header.Add("Connection", line)
			}
			var options txn.ConnectionOptions
			options.Parse(&head, txn.CloseResponse, nil)
			return computeFreshness(&head, time.Unix(1e9, 0), params), options.Close, options.Drops(head.Header[0], txn.HopByHop)
		}
		fresh, closing, nominated := judge(text)
		if a, b, c := judge(elements...); a != fresh || b != closing || c != nominated {
			t.Fatalf("one line: %+v, %v, %t; many: %+v, %v, %t", fresh, closing, nominated, a, b, c)
		}
		if fresh.ttl < 0 || fresh.ttl > math.MaxUint32 || fresh.grace < 0 || fresh.grace > math.MaxUint32 {
			t.Fatalf("%+v", fresh)
		}
		if closing == txn.KeepOpen && slices.Contains(elements, "close") {
			t.Fatal("close was missed")
		}
	})
}
