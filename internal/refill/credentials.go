package refill

import (
	"slices"
	"strings"

	"cached/cache"
	"cached/internal/observe/logview"
)

// HoldsCredentials reports whether a request would carry what looks like a visitor's secret, such as
// a token in its URL or an API key that the page varies on. The cache itself knows only of Cookie and Authorization.
func HoldsCredentials(r *cache.Replay) bool {
	return strings.ContainsAny(r.URL, "=%_") && logview.MaskURL(r.URL) != r.URL || // The first test spares most URLs the patterns.
		slices.ContainsFunc(r.Fields, func(field [2]string) bool {
			return field[0] != "Host" && logview.MaskCopy(field[0], field[1]) != field[1]
		})
}
