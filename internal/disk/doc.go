// Package disk is the disk store: a directory that holds the bodies of a cache's
// objects, a catalogue of their records, the journal of invalidations and the
// cluster's ledger. A [Store] is a cache.Tier and a cluster.Ledger, and gives no
// meaning to the bytes that it keeps. docs/storage-format.md has the format.
//
// Bodies are appended to files that are reclaimed whole, and one that is written as
// it arrives has a file of its own. All else is a change: it joins a queue, which one
// goroutine commits to the catalogue, a bbolt database, in order and in batches.
// Callers of Sync share those commits.
//
// # Invariants
//
//   - The catalogue holds a prefix of the changes. A store that cannot keep to
//     that revokes its marker, and a directory without a marker opens empty.
//   - Nothing read from disk is used unless its checksum holds. Whatever would
//     revive an object by going missing is also covered by a digest.
//   - A body may vanish at any time, so nothing waits for one to be durable.
//   - A shortage of descriptors, memory or disk space is never taken for damage.
//   - The cache hears that a body is lost only once its deletion is queued.
//   - The body files and the catalogue's allowance together never exceed the size.
//     Room is charged before it is written, and released after it is unlinked.
//   - No method waits without a limit. A disk that takes longer than
//     Config.Patience fails the store, and so does a panic in one of its goroutines.
//
// # Lock order
//
// Store.syncing, Store.marking and Store.layout, which is held while a body file grows or is removed,
// come before Store.mu. Changes take only Store.mu, which is never held during I/O. No lock
// and no transaction is held during a callback.
package disk
