package http2

import (
	"encoding/binary"
	"io"
	"strings"
)

const (
	bufferSize = 4 << 10
	// A field block may come in freeFragments frames, and one more for each fragmentBytes of it.
	freeFragments = 16
	fragmentBytes = 1 << 10
)

// Frame is a frame without its padding. HEADERS comes with its CONTINUATION frames as
// one, and DATA in as many pieces as it arrives in.
type Frame struct {
	Type   Type
	Flags  uint8
	Stream uint32
	// Payload is valid until the parser's next call. GOAWAY and unknown types have none.
	Payload []byte
	// Length is that of a whole DATA frame, as flow control counts it, and Padding the part
	// that is not data. Pieces that are Continued have neither. Only the last has EndStream.
	Length, Padding int
	Continued       bool
	// SelfDependent says that the priority of HEADERS or PRIORITY names the frame's own stream.
	SelfDependent bool
}

// Increment returns that of a WINDOW_UPDATE frame.
func (f *Frame) Increment() int64 { return int64(uint31(f.Payload)) }

func uint31(b []byte) uint32 { return binary.BigEndian.Uint32(b) & MaxStream }

// Parser splits what a client sends into frames, from the preface on. It checks all
// that can be checked without knowing the streams.
type Parser struct {
	// MaxFrame bounds the payload of a frame, and MaxBlock a field block.
	MaxFrame, MaxBlock int
	// OnResize, unless nil, is told what a large field block takes, whenever that changes.
	OnResize func(size int)

	buf                 [bufferSize]byte
	start, end          int // of the unread part of buf
	prefaced, hasBegun  bool
	frame               Frame
	inPayload           bool
	lacking, skip       int // what is to come of the payload, and then of bytes to drop
	block               []byte
	fragments           int // of the block under way
	lastFragment, large bool
}

// Fill reads once. It is for when Next has no frame.
func (p *Parser) Fill(src io.Reader) error {
	p.start, p.end = 0, copy(p.buf[:], p.buf[p.start:p.end])
	n, err := src.Read(p.buf[p.end:])
	p.end += n
	if n > 0 {
		return nil // The next read fails again.
	}
	return err
}

// Unfinished returns the stream whose field block is still arriving, or zero.
func (p *Parser) Unfinished() uint32 {
	if p.fragments == 0 {
		return 0
	}
	return p.frame.Stream
}

// Next returns the next frame, or nil if more must be read. The error is an *Error, and final.
func (p *Parser) Next() (*Frame, error) {
	if p.fragments == 0 && p.block != nil {
		p.block = nil
		p.noteSize()
	}
	if !p.prefaced {
		n := min(p.end-p.start, len(Preface))
		if !strings.HasPrefix(Preface, string(p.buf[p.start:p.start+n])) {
			return nil, Errorf(ProtocolError, "no HTTP/2 preface")
		}
		if n < len(Preface) {
			return nil, nil
		}
		p.start, p.prefaced = p.start+n, true
	}
	for {
		switch {
		case !p.inPayload:
			p.skip -= len(p.take(p.skip))
			begun, err := p.begin()
			if !begun {
				return nil, err
			}
		case p.start == p.end:
			return nil, nil
		case p.frame.Type == Data:
			p.frame.Continued, p.frame.Length, p.frame.Padding = true, 0, 0
		}
		piece := p.take(p.lacking)
		p.lacking -= len(piece)
		p.inPayload = p.lacking > 0
		switch p.frame.Type {
		case Headers:
			if whole := p.collect(piece); !whole {
				continue
			}
		case Data:
			p.frame.Payload, p.frame.Flags = piece, 0
			if p.lastFragment && !p.inPayload {
				p.frame.Flags = EndStream
			}
		default:
			p.frame.Payload = piece
		}
		return &p.frame, nil
	}
}

// take consumes up to n bytes.
func (p *Parser) take(n int) []byte {
	taken := p.buf[p.start:min(p.start+n, p.end)]
	p.start += len(taken)
	return taken
}

// collect adds to the field block, and reports whether that is whole.
func (p *Parser) collect(piece []byte) (whole bool) {
	whole = p.lastFragment && !p.inPayload
	if !whole || p.block != nil {
		before := cap(p.block)
		p.block = append(p.block, piece...)
		piece = p.block
		if cap(p.block) != before {
			p.noteSize()
		}
	}
	if whole {
		p.frame.Payload, p.fragments = piece, 0
	}
	return whole
}

func (p *Parser) noteSize() {
	was := p.large
	p.large = cap(p.block) > bufferSize
	if p.OnResize != nil && (was || p.large) {
		p.OnResize(cap(p.block))
	}
}

// begin consumes the header of a frame and the fields before its payload, if they have
// arrived. For the small frames that control a connection it waits for the payload too.
func (p *Parser) begin() (begun bool, err error) {
	b := p.buf[p.start:p.end]
	if len(b) < HeaderSize {
		return false, nil
	}
	length := int(b[0])<<16 | int(b[1])<<8 | int(b[2])
	f := Frame{Type: Type(b[3]), Flags: b[4], Stream: uint31(b[5:])}
	if err := p.check(&f, length); err != nil {
		return false, err
	}
	isPadded := f.Type <= Headers && f.Flags&padded != 0
	prioritized := f.Type == Priority || f.Type == Headers && f.Flags&hasPriority != 0
	prefix := 0
	if isPadded {
		prefix++
	}
	if prioritized {
		prefix += prioritySize
	}
	needed := prefix
	if f.Type == Reset || f.Type == Settings || f.Type == Ping || f.Type == WindowUpdate {
		needed = length
	}
	if prefix > length {
		return false, Errorf(FrameSizeError, "frame of type %d is too short for its flags", f.Type)
	}
	if b = b[HeaderSize:]; len(b) < needed {
		return false, nil
	}
	skip := 0
	switch {
	case isPadded:
		skip = int(b[0])
	case f.Type == GoAway || f.Type > continuation:
		skip = length
	}
	if prefix+skip > length {
		return false, Errorf(ProtocolError, "more padding than payload")
	}
	f.SelfDependent = prioritized && uint31(b[prefix-prioritySize:]) == f.Stream
	p.start, p.hasBegun = p.start+HeaderSize+prefix, true
	p.lacking, p.skip = length-prefix-skip, skip
	if f.Type != continuation {
		p.frame = f
	}
	switch f.Type {
	case Data:
		p.frame.Length, p.frame.Padding, p.lastFragment = length, prefix+skip, f.Flags&EndStream != 0
	case Headers, continuation:
		p.fragments++
		p.lastFragment = f.Flags&endHeaders != 0
		switch size := len(p.block) + p.lacking; {
		case size > p.MaxBlock:
			return false, Errorf(EnhanceYourCalm, "field block of more than %d bytes", p.MaxBlock)
		case p.fragments > freeFragments+size/fragmentBytes:
			return false, Errorf(EnhanceYourCalm, "too many CONTINUATION frames")
		}
	default:
	}
	return true, nil
}

// check judges a frame by its header.
func (p *Parser) check(f *Frame, length int) error {
	switch {
	case length > p.MaxFrame:
		return Errorf(FrameSizeError, "frame of %d bytes, past h2_max_frame_size", length)
	case !p.hasBegun && (f.Type != Settings || f.Flags&Ack != 0):
		return Errorf(ProtocolError, "the first frame is not SETTINGS")
	case p.fragments > 0 && (f.Type != continuation || f.Stream != p.frame.Stream):
		return Errorf(ProtocolError, "a field block is interrupted")
	case p.fragments == 0 && f.Type == continuation, f.Type == pushPromise:
		return Errorf(ProtocolError, "unexpected frame of type %d", f.Type)
	}
	placed, sized := true, true
	switch f.Type {
	case Data, Headers:
		placed = f.Stream%2 == 1
	case Priority:
		placed, sized = f.Stream != 0, length == prioritySize
	case Reset:
		placed, sized = f.Stream%2 == 1, length == 4
	case Settings:
		if err := checkSettingsSize(length); err != nil {
			return err
		}
		placed, sized = f.Stream == 0, f.Flags&Ack == 0 || length == 0
	case Ping:
		placed, sized = f.Stream == 0, length == 8
	case GoAway:
		placed, sized = f.Stream == 0, length >= 8
	case WindowUpdate:
		placed, sized = f.Stream == 0 || f.Stream%2 == 1, length == 4
	default:
	}
	switch {
	case !placed:
		return Errorf(ProtocolError, "frame of type %d on stream %d", f.Type, f.Stream)
	case !sized:
		return Errorf(FrameSizeError, "frame of type %d with %d bytes", f.Type, length)
	}
	return nil
}
