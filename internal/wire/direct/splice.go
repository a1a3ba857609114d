package direct

import "io"

// A Splicer is a result of [Socket] that has the kernel copy from another one.
type Splicer interface {
	// TrySplice moves what has arrived on source, as far as the socket takes it without waiting,
	// and returns how much that was. What it has read beyond that is in rest, a part of buf.
	// It ignores the deadlines, and leaves every failure to the next read or write.
	TrySplice(source io.Reader, buf []byte) (moved int, rest []byte)
}
