package filter

import (
	"encoding/binary"

	"cached/cache"
	"cached/internal/filter/esi"
)

// The flags and the trailer go to the disk store as they are, so their encodings
// are part of its format. A release must go on reading those of version 1.

// Flags say how a stored body came to be.
type Flags uint8

const (
	// Gzipped marks a body known to be valid gzip.
	Gzipped Flags = 1 << iota
	// Recoded marks a body whose encoding is not the one the origin sent.
	Recoded
	// Secure marks the answer to a request that came by HTTPS, for its refresh.
	Secure
)

// Trailer is what is known of a body only at its end. It is stored as the
// object's extra data: nothing, or a signed varint and then the program.
type Trailer struct {
	PlainLength int64 // of a gzip body once decompressed; -1 if unknown
	Program     esi.Program
}

// Encode returns the trailer as it is stored.
func (t Trailer) Encode() []byte {
	if t.PlainLength < 0 && t.Program == nil {
		return nil
	}
	return append(binary.AppendVarint(nil, t.PlainLength), t.Program...)
}

// FlagsOf returns the flags of a stored body.
func FlagsOf(object *cache.Object) Flags { return Flags(object.Flags()) }

// TrailerOf returns the trailer of a stored body, which is empty until the body is complete.
func TrailerOf(object *cache.Object) Trailer {
	if _, complete := object.Len(); !complete {
		return Trailer{PlainLength: -1}
	}
	extra := object.Extra()
	length, n := binary.Varint(extra)
	switch {
	case n <= 0:
		return Trailer{PlainLength: -1}
	case n == len(extra):
		return Trailer{PlainLength: length}
	}
	return Trailer{length, extra[n:]}
}
