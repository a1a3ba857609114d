// Package cache stores HTTP responses in memory: lookup with variants and grace,
// coalescing of misses, streaming, eviction, expiry, and invalidation by ban,
// key and tag. A [Tier] behind it holds more, and outlasts the process.
//
// An [Export] and an [Import] move the objects to another process while both serve.
//
// [Cache.Lookup] returns either an object or a [Fill], the duty to fetch one.
// The caller drives the Fill through Begin, Write and Finish, and always closes it.
//
// # Invariants
//
//   - Once an invalidation returns, no lookup that starts later gets an object
//     that it matches, even one whose fetch was already under way. Lookups that
//     were already waiting for that fetch still get its response.
//   - A lookup waits for at most two fetches before it gets a fill of its own.
//   - Once a response is visible, no lookup gets an object that it replaced, nor
//     the response of a fetch that began earlier, unless its body breaks off.
//   - Objects, bodies in transit, bans and tags are charged to a [memory.Budget], and
//     objects are evicted to keep within it. A ban is never refused for want of room.
//   - A hit allocates nothing and takes no lock, unless its object has bans to
//     be checked against, its key has more than a few variants, its body is over
//     16 KiB or only in the tier, or its part of the table is being resized.
//   - An object is a core, which stays in memory, and the rest, which a tier can give back. Whatever an
//     invalidation changes is in the core, and a ban is complete only once every core has passed it.
//   - An object's life ends in two steps: kill hides it from lookups, and reclaim
//     takes it out of every structure, exactly once.
//   - With a [Tier], an invalidation that [Cache.Sync] has followed outlasts a
//     crash, and so does the replacement of an object by one that was served.
//
// # Memory
//
// The cache copies whatever it keeps. The strings and slices it hands out are
// immutable and stay valid for as long as they are referenced, so an object
// needs no release. The exception is the pieces of a [Reader], which like a Fill must be closed.
//
// # Lock order
//
// A shard's lock comes first, then the journal's, then any one of the ban list's,
// a stream's, the expiry queue's and the refresh queue's. An evictor's lock and
// those of the tag index are never taken under any of these, and the ban accounting's
// comes before them all. The purge log's comes before the tag index's. A lease's lock comes
// after a stream's or an evictor's, and that of the tag index's slots after an evictor's.
package cache
