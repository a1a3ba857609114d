package cache

import (
	"hash/maphash"
	"slices"
	"strings"

	"cached/internal/wire/header"
)

const (
	// maxChained is how many of a key's variants share its chain, where a hit takes
	// no lock. Further ones go to a variantIndex.
	maxChained = 4
	// Each group of an index, and each object of a bucket, costs a lookup time.
	// Past these limits the oldest is evicted.
	maxGroups = 16
	maxAlike  = 64
	// variantOverhead is charged for each object that may need a place in an index.
	variantOverhead = 80
)

// variantIndex finds the variants of one key that may suit a request, however
// many there are. Its shard's lock guards it. A nil index is empty.
type variantIndex struct {
	seed   maphash.Seed
	groups []variantGroup // oldest first
	size   int
}

// variantGroup is the variants that vary on the same headers, by the hash of
// their values. Accept-Encoding is left out, since whether it counts can change.
type variantGroup struct {
	names   []string
	buckets map[uint64][]*core
}

func indexedNames(s selector) (names []string) {
	for name := range packed(s).pairs {
		if !isEncoding(name) {
			names = append(names, strings.Clone(name))
		}
	}
	return names
}

// indexOverhead is what o takes in a variant index.
func (o *Object) indexOverhead() int64 {
	for name := range packed(o.selector()).pairs {
		if !isEncoding(name) {
			return variantOverhead
		}
	}
	return 0
}

// mix folds a part into a hash. Parts are hashed under a secret seed, so nobody
// can choose values that share a bucket.
func mix(hash, part uint64) uint64 { return (hash ^ part) * 0x9e3779b97f4a7c15 }

// hashSelector fails if s does not name all of the group's headers.
func (x *variantIndex) hashSelector(g *variantGroup, s selector) (hash uint64, ok bool) {
	for _, name := range g.names {
		lines, ok := s.lines(name)
		if !ok {
			return 0, false
		}
		for line := range packed(lines).items {
			hash = mix(hash, maphash.String(x.seed, line))
		}
		hash = mix(hash, 1)
	}
	return hash, true
}

// hashQuery is hashSelector for the selector that q would give, without making it.
func (x *variantIndex) hashQuery(g *variantGroup, q *Query) (hash uint64) {
	for _, name := range g.names {
		for n := 0; ; n++ {
			value, ok := q.Request.Header(name, n)
			if !ok {
				break
			}
			value = header.Trim(value)
			if isCredential(name) {
				s := newDigest(&q.Key, value)
				hash = mix(hash, maphash.Bytes(x.seed, s[:]))
			} else {
				hash = mix(hash, maphash.String(x.seed, value))
			}
		}
		hash = mix(hash, 1)
	}
	return hash
}

func (x *variantIndex) groupOf(names []string) int {
	return slices.IndexFunc(x.groups, func(g variantGroup) bool { return slices.Equal(g.names, names) })
}

// add returns the objects that the caller must evict to keep the index within its limits.
func (x *variantIndex) add(e *core) (surplus []*core) {
	names := indexedNames(e.selector())
	i := x.groupOf(names)
	if i < 0 {
		i = len(x.groups)
		x.groups = append(x.groups, variantGroup{names, make(map[uint64][]*core)})
		if i >= maxGroups {
			surplus = x.groups[i-maxGroups].appendAll(surplus)
		}
	}
	g := &x.groups[i]
	hash, _ := x.hashSelector(g, e.selector())
	if alike := g.buckets[hash]; len(alike) >= maxAlike {
		surplus = append(surplus, alike[len(alike)-maxAlike])
	}
	g.buckets[hash] = append(g.buckets[hash], e)
	x.size++
	return surplus
}

// remove reports whether e was there.
func (x *variantIndex) remove(e *core) bool {
	if x == nil {
		return false
	}
	i := x.groupOf(indexedNames(e.selector()))
	if i < 0 {
		return false
	}
	g := &x.groups[i]
	hash, _ := x.hashSelector(g, e.selector())
	at := slices.Index(g.buckets[hash], e)
	if at < 0 {
		return false
	}
	g.buckets[hash] = slices.Delete(g.buckets[hash], at, at+1)
	if len(g.buckets[hash]) == 0 {
		delete(g.buckets, hash)
	}
	if len(g.buckets) == 0 {
		x.groups = slices.Delete(x.groups, i, i+1)
	}
	x.size--
	return true
}

// appendCandidates appends at least the objects whose selector accepts q.
func (x *variantIndex) appendCandidates(objects []*core, q *Query) []*core {
	if q.IgnoreVary {
		return x.appendNear(objects, "")
	}
	for i := range slices.Backward(x.groups) {
		g := &x.groups[i]
		objects = append(objects, g.buckets[x.hashQuery(g, q)]...)
	}
	return objects
}

// appendNear appends at least the objects whose selector overlaps s.
func (x *variantIndex) appendNear(objects []*core, s selector) []*core {
	if x == nil {
		return objects
	}
	for i := range x.groups {
		g := &x.groups[i]
		if hash, ok := x.hashSelector(g, s); ok {
			objects = append(objects, g.buckets[hash]...)
		} else {
			objects = g.appendAll(objects)
		}
	}
	return objects
}

// sample returns the selector of some variant of the newest group.
func (x *variantIndex) sample() selector {
	for _, alike := range x.groups[len(x.groups)-1].buckets {
		return alike[0].selector()
	}
	return ""
}

func (g *variantGroup) appendAll(objects []*core) []*core {
	for _, alike := range g.buckets {
		objects = append(objects, alike...)
	}
	return objects
}
