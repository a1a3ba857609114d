package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"time"

	"cached/cache"
	"cached/internal/base/escape"
)

// The envelope's layout. Integers are little-endian.
const (
	version = 1

	runAt    = 1
	idAt     = runAt + 8
	issuedAt = idAt + 8
	originAt = issuedAt + 8 // a length of one byte, the name, and then the invalidation
)

// runID is drawn at random each time that a node starts.
type runID uint64

func (r runID) String() string { return fmt.Sprintf("%016x", uint64(r)) }

// identity tells a message from every other, however often it is sent.
type identity struct {
	run runID
	id  uint64
}

// message is an invalidation in its envelope.
type message struct {
	identity
	// issued is a time by the stream's clock, in Unix nanoseconds, that the invalidation
	// is no older than. Zero is unknown.
	issued       int64
	origin       string
	invalidation *cache.Invalidation
}

func (m *message) encode() []byte {
	data := append(make([]byte, 0, 192), version)
	for _, n := range [...]uint64{uint64(m.run), m.id, uint64(m.issued)} {
		data = binary.LittleEndian.AppendUint64(data, n)
	}
	data = append(append(data, byte(len(m.origin))), m.origin...)
	data, _ = m.invalidation.AppendBinary(data) // never fails
	return data
}

// setIssued changes that field of an encoded message.
func setIssued(data []byte, issued int64) {
	binary.LittleEndian.PutUint64(data[issuedAt:], uint64(issued))
}

// openEnvelope returns a message without its invalidation, and the invalidation's bytes.
// They are read apart because a node has no use for its own invalidations, and
// reading a ban compiles its patterns.
func openEnvelope(data []byte) (m message, invalidation []byte, err error) {
	switch {
	case len(data) > 0 && data[0] != version:
		return m, nil, fmt.Errorf("the message has version %d, and this node reads only version %d", data[0], version)
	case len(data) <= originAt || len(data) <= originAt+int(data[originAt]):
		return m, nil, errors.New("the envelope is cut short")
	}
	end := originAt + 1 + int(data[originAt])
	m.run = runID(binary.LittleEndian.Uint64(data[runAt:]))
	m.id = binary.LittleEndian.Uint64(data[idAt:])
	m.issued = int64(binary.LittleEndian.Uint64(data[issuedAt:]))
	m.origin = string(data[originAt+1 : end])
	return m, data[end:], nil
}

// readInvalidation completes m. The invalidation's source names the node that it came from.
func (m *message) readInvalidation(data []byte) error {
	m.invalidation = new(cache.Invalidation)
	if err := m.invalidation.UnmarshalBinary(data); err != nil {
		return err
	}
	by := &m.invalidation.Source
	by.Who, by.Target = sanitize(strings.TrimSuffix(m.origin+"/"+by.Who, "/")), sanitize(by.Target)
	return nil
}

// maxText is how much of a name or an error from the network is kept.
const maxText = 1024

// sanitize makes text from the network fit for a log or a terminal.
func sanitize(s string) string { return escape.Line(s[:min(len(s), maxText)]) }

// recentLimit is the least number of messages that are remembered. A copy
// follows its original closely, and applying one again costs only misses.
const recentLimit = 1 << 14

// recent remembers the latest messages, in two generations.
type recent struct{ young, old map[identity]struct{} }

// add reports whether id is new.
func (r *recent) add(id identity) bool {
	_, young := r.young[id]
	if _, old := r.old[id]; young || old {
		return false
	}
	if r.young == nil || len(r.young) == recentLimit {
		r.young, r.old = make(map[identity]struct{}), r.young
	}
	r.young[id] = struct{}{}
	return true
}

// positionKey is where the ledger keeps the position.
const positionKey = "cluster/position"

// position is a place in one particular stream. The zero value is nowhere.
type position struct {
	// Stream is when the stream was created, in Unix nanoseconds.
	Stream int64 `json:"stream"`
	// Seq is a message's number, or zero before the first.
	Seq uint64 `json:"seq"`
	// Stamp is when that message was stored, if known. It tells the message from
	// another that took its number after a loss.
	Stamp int64 `json:"stamp"`
}

// reaches reports whether p is at or after target. Anything reaches nowhere.
func (p position) reaches(target position) bool {
	return target.Stream == 0 || p.Stream == target.Stream && p.Seq >= target.Seq
}

// covers is reaches for a peer, whose numbers may date from before the stream lost
// messages and used them again.
func (p position) covers(target position) bool {
	return p.reaches(target) && (p.Stamp == 0 || p.Stamp >= target.Stamp-int64(skew))
}

func (p position) encode() []byte {
	data := append(make([]byte, 0, 25), version)
	for _, n := range [...]uint64{uint64(p.Stream), p.Seq, uint64(p.Stamp)} {
		data = binary.LittleEndian.AppendUint64(data, n)
	}
	return data
}

// decodePosition returns nowhere for data that it cannot read.
func decodePosition(data []byte) position {
	if len(data) != 25 || data[0] != version {
		return position{}
	}
	field := func(i int) uint64 { return binary.LittleEndian.Uint64(data[1+8*i:]) }
	return position{Stream: int64(field(0)), Seq: field(1), Stamp: int64(field(2))}
}

// stamp returns zero for the zero time, which has no Unix nanoseconds.
func stamp(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixNano()
}
