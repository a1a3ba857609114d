package cluster

import (
	"encoding/binary"
	"time"
)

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
