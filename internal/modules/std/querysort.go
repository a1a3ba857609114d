package std

import (
	"slices"
	"strings"

	"cached/vmod"
)

// querySort orders the parameters of a URL and drops the empty ones.
func querySort(ctx vmod.Context, url vmod.Str) vmod.Str {
	path, query, _ := strings.Cut(url.Text, "?")
	if !strings.Contains(query, "&") {
		return url
	}
	params := make([]string, 0, 32)
	for param := range strings.SplitSeq(query, "&") {
		if param != "" {
			params = append(params, param)
		}
	}
	slices.SortStableFunc(params, compareParams)

	buf := append(append(ctx.Buffer(), path...), '?')
	for i, param := range params {
		if i > 0 {
			buf = append(buf, '&')
		}
		buf = append(buf, param...)
	}
	return vmod.Set(ctx.Text(buf))
}

// compareParams compares as Varnish does, because origins see the order: bytes from
// 0x80 come first, and a parameter ties with any that it is a prefix of.
func compareParams(a, b string) int {
	for i := range min(len(a), len(b)) {
		if a[i] != b[i] {
			return int(int8(a[i])) - int(int8(b[i]))
		}
	}
	return 0
}
