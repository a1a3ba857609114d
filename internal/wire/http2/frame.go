// Package http2 reads and writes the frames of HTTP/2 (RFC 9113) for a server, and turns
// field blocks into heads and back. It knows no streams and no windows.
//
// A Parser has a buffer of fixed size whatever the size of a frame, and never waits: its
// caller decides when to read. Nothing here is safe for concurrent use.
package http2

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// Preface is what a client sends first.
const Preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

// Sizes that the protocol fixes.
const (
	HeaderSize       = 9
	DefaultFrameSize = 16 << 10
	DefaultWindow    = 1<<16 - 1
	DefaultTableSize = 4 << 10
	MaxWindow        = 1<<31 - 1
	MaxStream        = 1<<31 - 1
	maxFrameSize     = 1<<24 - 1
	settingSize      = 6
	prioritySize     = 5
)

// Type is the type of a frame.
type Type uint8

// The types of frames.
const (
	Data Type = iota
	Headers
	Priority
	Reset
	Settings
	pushPromise
	Ping
	GoAway
	WindowUpdate
	continuation
)

// The flags of frames.
const (
	EndStream   = 0x1
	Ack         = 0x1
	endHeaders  = 0x4
	padded      = 0x8
	hasPriority = 0x20
)

// Code says why a stream or a connection ends.
type Code uint32

// The codes that a server sends.
const (
	NoError          Code = 0x0
	ProtocolError    Code = 0x1
	InternalError    Code = 0x2
	FlowControlError Code = 0x3
	StreamClosed     Code = 0x5
	FrameSizeError   Code = 0x6
	RefusedStream    Code = 0x7
	Cancel           Code = 0x8
	CompressionError Code = 0x9
	EnhanceYourCalm  Code = 0xb
)

// Error is a fault that ends the connection.
type Error struct {
	Code Code
	Text string
}

func (e *Error) Error() string { return e.Text }

// Errorf returns an *Error.
func Errorf(code Code, format string, args ...any) error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

// Setting is one entry of a SETTINGS frame.
type Setting struct {
	ID    uint16
	Value uint32
}

// The settings.
const (
	HeaderTableSize uint16 = iota + 1
	enablePush
	MaxConcurrentStreams
	InitialWindowSize
	MaxFrameSize
	MaxHeaderListSize
)

// maxSettings bounds one frame, since an entry may have to be applied to every stream.
const maxSettings = 32

// ParseSettings checks the payload of a SETTINGS frame, and returns its entries.
func ParseSettings(payload []byte) ([]Setting, error) {
	if err := checkSettingsSize(len(payload)); err != nil {
		return nil, err
	}
	var settings []Setting
	for entry := range slices.Chunk(payload, settingSize) {
		s := Setting{binary.BigEndian.Uint16(entry), binary.BigEndian.Uint32(entry[2:])}
		switch {
		case s.ID == InitialWindowSize && s.Value > MaxWindow:
			return nil, Errorf(FlowControlError, "initial window of %d bytes", s.Value)
		case s.ID == enablePush && s.Value > 1, s.ID == MaxFrameSize && (s.Value < DefaultFrameSize || s.Value > maxFrameSize):
			return nil, Errorf(ProtocolError, "setting %d cannot be %d", s.ID, s.Value)
		}
		settings = append(settings, s)
	}
	return settings, nil
}

func checkSettingsSize(size int) error {
	switch {
	case size%settingSize != 0:
		return Errorf(FrameSizeError, "SETTINGS of %d bytes", size)
	case size > maxSettings*settingSize:
		return Errorf(EnhanceYourCalm, "more than %d settings in a frame", maxSettings)
	}
	return nil
}

func appendHeader(dst []byte, length int, kind Type, flags uint8, stream uint32) []byte {
	dst = append(dst, byte(length>>16), byte(length>>8), byte(length), byte(kind), flags)
	return binary.BigEndian.AppendUint32(dst, stream)
}

// AppendFrame appends a frame, whose payload must not exceed DefaultFrameSize.
func AppendFrame(dst []byte, kind Type, flags uint8, stream uint32, payload []byte) []byte {
	return append(appendHeader(dst, len(payload), kind, flags, stream), payload...)
}

// MarkEnd makes the DATA or HEADERS frame that starts frames the last of its stream.
func MarkEnd(frames []byte) { frames[4] |= EndStream }

// AppendSettings appends a SETTINGS frame.
func AppendSettings(dst []byte, settings ...Setting) []byte {
	dst = appendHeader(dst, len(settings)*settingSize, Settings, 0, 0)
	for _, s := range settings {
		dst = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(dst, s.ID), s.Value)
	}
	return dst
}

// AppendReset appends an RST_STREAM frame.
func AppendReset(dst []byte, stream uint32, code Code) []byte {
	return binary.BigEndian.AppendUint32(appendHeader(dst, 4, Reset, 0, stream), uint32(code))
}

// AppendWindowUpdate appends a WINDOW_UPDATE frame. Stream 0 is the connection.
func AppendWindowUpdate(dst []byte, stream uint32, increment int64) []byte {
	return binary.BigEndian.AppendUint32(appendHeader(dst, 4, WindowUpdate, 0, stream), uint32(increment))
}

// AppendGoAway appends a GOAWAY frame, which turns away the streams after last.
func AppendGoAway(dst []byte, last uint32, code Code, why string) []byte {
	dst = binary.BigEndian.AppendUint32(appendHeader(dst, 8+len(why), GoAway, 0, 0), last)
	return append(binary.BigEndian.AppendUint32(dst, uint32(code)), why...)
}
