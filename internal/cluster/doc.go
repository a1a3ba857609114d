// Package cluster carries invalidations between caches through a NATS JetStream
// stream. docs/cluster.md has the guarantees and the formats.
//
// # Invariants
//
// Every message up to a node's position has been applied, or is covered by a ban
// of everything that was applied after it was stored. Whatever is in doubt, from
// a gap to an unreadable message, ends in such a ban.
//
// A local invalidation stays in the outbox, or is covered by a ban of everything
// there, until the node reads it back from the stream. An acknowledgement is not
// enough: a stream can lose what it has acknowledged.
//
// The ledger is told of a change after the cache, and of what covers an entry
// before the entry's removal. So any prefix of the changes is safe to restart from.
//
// # Sessions
//
// A session is one connection, with a goroutine for each of: applying messages,
// checking the stream, sending the outbox, reporting presence, and answering peers'
// questions and their queries.
// Anything amiss with the stream ends the session, and the next one starts by
// comparing the stream with the position. There is no other path to recovery, which
// is why the client's own reconnection and ordered consumers are not used: they
// carry on in silence over a stream that was replaced.
//
// # Locks
//
// Node.mu guards what outlives a session. The ledger is called under it; the cache
// and the network never are. Node.charging comes before Node.mu and the cache's locks.
package cluster
