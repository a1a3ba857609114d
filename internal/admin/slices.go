package admin

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"cached/cache"
	"cached/cli"
	"cached/internal/fetch"
)

// maxShownSpans keeps a film in which visitors have skipped about to one line.
const maxShownSpans = 8

// storedBody is an object, or all the slices of one variant.
type storedBody struct {
	newest *cache.Object
	length int64
	spans  []fetch.Span // of the slices
}

// groupSlices takes objects that are in order, newest first, and keeps that order.
func groupSlices(objects []*cache.Object) (bodies []*storedBody) {
	type identity struct {
		key     cache.Key
		kind    cache.Kind
		varies  string
		version fetch.Version
	}
	sliced := make(map[identity]*storedBody)
	for _, object := range objects {
		part, isSlice := fetch.SlicePart(object)
		if !isSlice {
			bodies = append(bodies, &storedBody{newest: object})
			continue
		}
		varies := slices.DeleteFunc(pairs(object.Varies()), func(field [2]string) bool { return field[0] == cache.SliceField })
		id := identity{object.Key(), object.Kind(), fmt.Sprintf("%q", varies), part.Version}
		if sliced[id] == nil {
			sliced[id] = &storedBody{newest: object, length: part.Length}
			bodies = append(bodies, sliced[id])
		}
		sliced[id].spans = append(sliced[id].spans, part.Span)
	}
	return bodies
}

func (b *storedBody) printSlices(call *cli.Call) {
	if len(b.spans) == 0 {
		return
	}
	joined := joinSpans(b.spans)
	var ranges []string
	for _, span := range joined[:min(len(joined), maxShownSpans)] {
		ranges = append(ranges, fmt.Sprintf("%d-%d", span.First, span.End-1))
	}
	if more := len(joined) - len(ranges); more > 0 {
		ranges = append(ranges, fmt.Sprintf("and %d more", more))
	}
	call.Printf("  Slices: %d with this one, for these of %d bytes: %s\n", len(b.spans), b.length, strings.Join(ranges, ", "))
}

// joinSpans sorts the spans, and makes one of those that touch.
func joinSpans(spans []fetch.Span) (joined []fetch.Span) {
	slices.SortFunc(spans, func(a, b fetch.Span) int { return cmp.Compare(a.First, b.First) })
	for _, span := range spans {
		if last := len(joined) - 1; last >= 0 && span.First <= joined[last].End {
			joined[last].End = max(joined[last].End, span.End)
		} else {
			joined = append(joined, span)
		}
	}
	return joined
}
