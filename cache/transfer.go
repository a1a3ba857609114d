package cache

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"cached/ban"
)

// An [Export] and an [Import] talk over one connection, in frames: a kind, a length of
// four bytes, and that many more. The importer asks, and the exporter answers in order,
// between the objects that it sends of its own accord.
//
// That order is what makes a purge safe. The importer has the exporter apply it first,
// and applies it itself once it has read the answer. An object that was sent before the
// answer is then in the importer's cache, and one that is sent later has met the purge.

// TransferFormat is the version of what an [Export] sends. An [Import] reads no other.
const TransferFormat = 1

type frameKind byte

const (
	// From the exporter. The bans come first.
	banFrame       frameKind = 1 + iota // its number, its serial number and the invalidation
	lastBanFrame                        // empty
	objectFrame                         // a description, which the body follows
	answerFrame                         // how many of the objects still to be sent were purged
	heartbeatFrame                      // empty
	endFrame                            // empty

	// From the importer.
	keyFrame          // the key whose objects are to come now
	invalidationFrame // an invalidation to apply
)

const (
	// heartbeatInterval is the longest that an exporter is silent.
	heartbeatInterval = time.Second
	// patienceBeats is for how many of those either side may be silent, or take nothing.
	patienceBeats = 10
	// maxFrame is well above the largest head and the largest invalidation.
	maxFrame       = 1 << 30
	transferBuffer = 64 << 10
)

// A wire is one end of the connection. One goroutine reads, and one at a time writes.
type wire struct {
	conn  *patientConn
	in    *bufio.Reader
	out   *bufio.Writer
	frame []byte // the one last read
}

func newWire(conn net.Conn, readBeats int) wire {
	patient := &patientConn{Conn: conn, readBeats: readBeats, opened: time.Now()}
	return wire{conn: patient, in: bufio.NewReaderSize(patient, transferBuffer), out: bufio.NewWriterSize(patient, transferBuffer)}
}

// patientConn limits the time without progress, so that a large body may take as long as it needs.
// It counts that in beats, of which a pause of this process costs only one.
type patientConn struct {
	net.Conn
	readBeats int

	opened    time.Time
	lastWrite atomic.Int64 // since opened
	lapsed    atomic.Bool
}

func (c *patientConn) Read(p []byte) (n int, err error) {
	for range c.readBeats {
		_ = c.SetReadDeadline(time.Now().Add(heartbeatInterval)) // A dead connection fails the read too.
		n, err = c.Conn.Read(p)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
	}
	return n, err
}

func (c *patientConn) Write(p []byte) (written int, err error) {
	for beats := 0; beats < patienceBeats; beats++ {
		began := time.Since(c.opened)
		_ = c.SetWriteDeadline(time.Now().Add(heartbeatInterval))
		var n int
		n, err = c.Conn.Write(p[written:])
		if n > 0 {
			c.lapsed.Store(c.wasSilent())
			c.lastWrite.Store(int64(began))
			written, beats = written+n, 0
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
	}
	return written, err
}

// wasSilent reports whether the other side may ever have lost patience with this one.
func (c *patientConn) wasSilent() bool {
	return time.Since(c.opened)-time.Duration(c.lastWrite.Load()) > patienceBeats*heartbeatInterval/2 || c.lapsed.Load()
}

// write leaves its errors to the next flush.
func (w *wire) write(kind frameKind, content []byte) {
	_, _ = w.out.Write(binary.LittleEndian.AppendUint32(append(w.out.AvailableBuffer(), byte(kind)), uint32(len(content))))
	_, _ = w.out.Write(content)
}

// read returns a frame, which is valid until the next call.
func (w *wire) read() (frameKind, []byte, error) {
	const headSize = 5
	head, err := w.in.Peek(headSize)
	if err != nil {
		return 0, nil, err
	}
	kind, size := frameKind(head[0]), int(binary.LittleEndian.Uint32(head[1:]))
	if size > maxFrame {
		return 0, nil, fmt.Errorf("a frame claims to have %d bytes", size)
	}
	_, _ = w.in.Discard(headSize) // Peek has buffered it.
	w.frame = slices.Grow(w.frame[:0], size)[:size]
	_, err = io.ReadFull(w.in, w.frame)
	return kind, w.frame, err
}

func decoderOf(frame []byte) decoder {
	return decoder{rest: unsafe.String(unsafe.SliceData(frame), len(frame))}
}

// appendExactly keeps credentials in a ban, since nothing of a transfer reaches a disk.
func (n *Invalidation) appendExactly(dst []byte) []byte {
	return n.appendWith(dst, func(words []string) []string { return words })
}

// transferredFacts are the states that an object takes along, in the order of their flags.
func transferredFacts() [10]state {
	return [...]state{softened, visited, reliedOnURL, reliedOnHost, withdrawn, hasHost, personal, tiered, failure, unusable}
}

// A description is an object in transfer, without its body.
type description struct {
	// The object has been checked against the bans up to mark, and so against the journal's
	// entries up to through. Without inJournal, the journal lacks some ban that it has yet to meet.
	mark, through uint64
	inJournal     bool

	location uint64
	length   int64
	hasBody  bool
	// As read, these point into the frame. A headless object has only the first.
	store, extra, head string
}

func (t *description) append(dst []byte, o *Object) []byte {
	dst = append(dst, o.key[:]...)
	for _, n := range [...]int64{
		int64(t.mark), int64(t.through), int64(t.location), t.length,
		o.origin.Load(), o.ttl.Load(), o.grace.Load(), o.keep.Load(), o.hits.Load(), o.lastHit.Load(),
	} {
		dst = appendInt(dst, n)
	}
	dst = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(dst, o.xid), o.fate.Load())
	dst = append(binary.LittleEndian.AppendUint16(dst, o.status), byte(o.kind), o.flags, byte(o.hashed))
	dst = appendFlag(appendFlag(dst, t.inJournal), t.hasBody)
	for _, fact := range transferredFacts() {
		dst = appendFlag(dst, o.is(fact))
	}
	return append(appendItem(appendItem(dst, o.store.name), o.Extra()), o.head...)
}

// parse returns an object without a head, a body or a store, or nil if the frame makes no sense.
func (t *description) parse(frame []byte, separable bool) *Object {
	d, o := decoderOf(frame), newObject(separable)
	copy(o.key[:], d.bytes(len(o.key)))
	t.mark, t.through, t.location, t.length = d.uint(8), d.uint(8), d.uint(8), d.int()
	o.origin.Store(d.int())
	o.ttl.Store(d.int())
	o.grace.Store(d.int())
	o.keep.Store(d.int())
	o.hits.Store(d.int())
	o.lastHit.Store(d.int())
	o.xid = uint32(d.uint(4))
	o.fate.Store(uint32(d.uint(4)))
	o.status, o.kind, o.flags, o.hashed = uint16(d.uint(2)), Kind(d.byte()), d.byte(), ban.Parts(d.byte())
	t.inJournal, t.hasBody = d.byte() != 0, d.byte() != 0
	facts := inherited
	for _, fact := range transferredFacts() {
		facts |= flagged(&d, fact)
	}
	o.set(facts)
	t.store, t.extra = d.item(), d.item()
	t.head = d.rest
	if d.short || t.length < 0 || t.head != "" && !o.findFields(t.head) {
		return nil
	}
	return o
}
