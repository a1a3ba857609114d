// Package proto implements the wire format of Varnish's admin protocol, and a
// client for it.
//
// A request is a line of words, optionally followed by a here-document. Each
// request gets exactly one reply, in order: a 13-byte header holding a status
// and a length, the body, and a newline. The server speaks first, with either
// its banner or a challenge.
//
// Everything is bytes: no part of the protocol is assumed to be UTF-8. Returned
// strings belong to the caller. Only [Client] is safe for concurrent use.
package proto

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// Status is the three-digit code that opens a reply.
type Status int

// The statuses that a server sends.
const (
	StatusSyntax        Status = 100 // the request could not be split into words
	StatusUnknown       Status = 101 // no such command
	StatusUnimplemented Status = 102 // the command has no JSON form
	StatusTooFew        Status = 104 // too few arguments
	StatusTooMany       Status = 105 // too many arguments
	StatusBadArgument   Status = 106 // an argument was refused
	StatusAuth          Status = 107 // a challenge, or a forbidden change
	StatusOK            Status = 200 // done
	StatusTruncated     Status = 201 // done, but the body was cut short
	StatusCannot        Status = 300 // impossible in the server's present state
	StatusComms         Status = 400 // the command's outcome is unknown
	StatusClose         Status = 500 // the server is hanging up
)

// Succeeded reports whether the command was carried out.
func (s Status) Succeeded() bool { return s == StatusOK || s == StatusTruncated }

// MaxBody is the longest body whose length fits a reply's header.
const MaxBody = 99_999_999

const headerSize = len("200 12345678\n")

// errMalformedReply means that the peer does not speak the admin protocol.
var errMalformedReply = errors.New("malformed admin reply")

// Reply is a server's answer to one request.
type Reply struct {
	Status Status
	Body   string
}

// Header returns the 13 bytes that precede the body on the wire.
func (r Reply) Header() string { return fmt.Sprintf("%03d %-8d\n", r.Status, len(r.Body)) }

// WriteReply sends a short reply in a single write, since some clients expect a single
// read to deliver it whole. A long one goes in pieces, so that it is not copied whole.
func WriteReply(w io.Writer, r Reply) error {
	header := r.Header()
	if len(header) != headerSize {
		return fmt.Errorf("status %d with a body of %d bytes does not fit a reply header", r.Status, len(r.Body))
	}
	buffered := bufio.NewWriterSize(w, min(headerSize+len(r.Body)+1, 64<<10))
	for _, text := range [...]string{header, r.Body, "\n"} {
		_, _ = buffered.WriteString(text) // Flush returns the first error.
	}
	return buffered.Flush()
}

// ReadReply reads one reply and nothing beyond it. It returns [io.EOF] only if
// the input ends before the reply's first byte.
func ReadReply(r io.Reader) (Reply, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return Reply{}, err
	}
	status, statusErr := strconv.ParseUint(string(header[:3]), 10, 16)
	length, lengthErr := strconv.ParseUint(strings.TrimRight(string(header[4:12]), " "), 10, 32)
	if statusErr != nil || lengthErr != nil || header[3] != ' ' || header[12] != '\n' {
		return Reply{}, fmt.Errorf("%w: header %q", errMalformedReply, header[:])
	}

	// The buffer grows as bytes arrive, so a header alone commits no memory.
	var framed strings.Builder
	if _, err := io.CopyN(&framed, r, int64(length)+1); err != nil {
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return Reply{}, err
	}
	body, ok := strings.CutSuffix(framed.String(), "\n")
	if !ok {
		return Reply{}, fmt.Errorf("%w: no newline after a body of %d bytes", errMalformedReply, length)
	}
	return Reply{Status(status), body}, nil
}
