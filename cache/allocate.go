package cache

import (
	"runtime/metrics"
	"slices"
	"sync"
)

// allocate returns an empty slice whose capacity is what n bytes really take.
func allocate(n int) []byte { return slices.Grow([]byte(nil), n) }

// sizeClasses returns the sizes that the runtime rounds small allocations up to.
var sizeClasses = sync.OnceValue(func() (sizes []int) {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs-by-size:bytes"}}
	metrics.Read(sample)
	// Each class is a bucket that ends just past its size. The last bucket has no end.
	bounds := sample[0].Value.Float64Histogram().Buckets
	for _, end := range bounds[1 : len(bounds)-1] {
		sizes = append(sizes, int(end)-1)
	}
	return sizes
})

// rounded returns the capacity that allocate gives.
func rounded(n int) int {
	classes := sizeClasses()
	if i, _ := slices.BinarySearch(classes, n); i < len(classes) {
		return classes[i]
	}
	const page = 8 << 10
	return (n + page - 1) / page * page
}

// fitsOneBlock reports whether one block for both takes no more than one for each.
func fitsOneBlock(head, body int) bool {
	return rounded(head+body) <= rounded(head)+rounded(body)
}

// newBody returns the chunks for a body that is not empty.
func newBody(length int64) (chunks [][]byte) {
	for ; length > keptChunk; length -= keptChunk {
		chunks = append(chunks, make([]byte, keptChunk))
	}
	return append(chunks, allocate(int(length))[:length])
}

// bodySize returns the memory that newBody takes.
func bodySize(length int64) int64 {
	rest := (length-1)%keptChunk + 1
	return length - rest + int64(rounded(int(rest)))
}
