package proxy

import (
	"encoding/binary"

	"cached/cache"
	"cached/internal/esi"
)

// The flags and the trailer go to the disk store as they are, so their encodings
// are part of its format. A release must go on reading those of version 1.

// objectFlags is what the proxy remembers of a stored response.
type objectFlags uint8

const (
	// flagGzip marks a body known to be valid gzip.
	flagGzip objectFlags = 1 << iota
	// flagRecoded marks a body whose encoding is not the one the origin sent.
	flagRecoded
	// flagSecure marks the answer to a request that came by HTTPS, for its refresh.
	flagSecure
)

// trailer is what is known of a body only at its end. It is stored as the
// object's extra data: nothing, or a signed varint and then the program.
type trailer struct {
	plainLength int64 // of a gzip body once unpacked; -1 if unknown
	program     esi.Program
}

func (t trailer) encode() []byte {
	if t.plainLength < 0 && t.program == nil {
		return nil
	}
	return append(binary.AppendVarint(nil, t.plainLength), t.program...)
}

func trailerOf(object *cache.Object) trailer {
	if _, complete := object.Len(); !complete {
		return trailer{plainLength: -1}
	}
	extra := object.Extra()
	length, n := binary.Varint(extra)
	switch {
	case n <= 0:
		return trailer{plainLength: -1}
	case n == len(extra):
		return trailer{plainLength: length}
	}
	return trailer{length, extra[n:]}
}
