package http1

import (
	"strconv"

	"cached/internal/wire/header"
)

const (
	// ChunkEnd follows the data of each chunk.
	ChunkEnd = "\r\n"
	// LastChunk ends a chunked body.
	LastChunk = "0\r\n\r\n"
)

// AppendRequest appends the head of a request. CR, LF and NUL become spaces,
// so no string that VCL computed can add a line.
func AppendRequest(dst []byte, h *Head) []byte {
	dst = append(appendText(dst, h.Method), ' ')
	dst = append(appendText(dst, h.URL), ' ')
	dst = appendText(dst, h.Proto)
	return appendFields(dst, h.Header)
}

// AppendResponse is AppendRequest for a response. It writes the last three
// digits of the status.
func AppendResponse(dst []byte, h *Head) []byte {
	status := uint(h.Status)
	dst = appendText(dst, h.Proto)
	dst = append(dst, ' ', '0'+byte(status/100%10), '0'+byte(status/10%10), '0'+byte(status%10), ' ')
	dst = appendText(dst, h.Reason)
	return appendFields(dst, h.Header)
}

// AppendChunkSize appends the line that starts a chunk of n bytes. n must be
// positive, as an empty chunk would end the body.
func AppendChunkSize(dst []byte, n int) []byte {
	// Varnish pads to three digits, and the byte counts in its logs show it.
	dst = append(dst, "00"...)
	return append(strconv.AppendInt(dst, int64(n), 16), "\r\n"...)
}

// appendFields ends the start line and appends the rest of the head.
func appendFields(dst []byte, fields header.List) []byte {
	for _, field := range fields {
		dst = appendText(append(dst, "\r\n"...), field.Name)
		dst = appendText(append(dst, ": "...), field.Value)
	}
	return append(dst, "\r\n\r\n"...)
}

func appendText(dst []byte, s string) []byte {
	start := len(dst)
	dst = append(dst, s...)
	for i := start + indexControl(s); i < len(dst); i++ {
		if c := dst[i]; c == '\r' || c == '\n' || c == 0 {
			dst[i] = ' '
		}
	}
	return dst
}
