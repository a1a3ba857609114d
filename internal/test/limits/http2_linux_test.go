package limits

import (
	"bytes"
	"errors"

	"golang.org/x/net/http2"
)

var withHTTP2 = []string{"-p", "feature=+http2"}

// postRoot is the field block of a POST for http://a/.
const postRoot = "\x83\x86\x84\x01\x01a"

var http2Probes = map[string]probe{
	// The allowance refills meanwhile, and more slowly if it is small.
	"HTTP/2 streams that are reset within a second, each minute": {args: withHTTP2, lowered: 20, try: sendFrames(func(f *http2.Framer, n int) (err error) {
		for i := range uint32(n) {
			err = errors.Join(err, f.WriteHeaders(http2.HeadersFrameParam{StreamID: 2*i + 1, BlockFragment: []byte(postRoot), EndHeaders: true}),
				f.WriteRSTStream(2*i+1, http2.ErrCodeCancel))
		}
		return err
	})},
	// The connection's SETTINGS and the last PING count too. Time earns more, so the edge is not sharp.
	"HTTP/2 frames in a row that carry no request": {args: withHTTP2, pass: func(s *site, limit int) string {
		s.accepted(sendFrames(repeatSettings)(s, limit-2))
		return sendFrames(repeatSettings)(s, 3*limit)
	}},
	"HTTP/2 frames for a head under 1 KiB": {args: withHTTP2, try: sendFrames(func(f *http2.Framer, n int) error {
		err := f.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: []byte(postRoot)})
		for i := 2; i <= n; i++ {
			err = errors.Join(err, f.WriteContinuation(1, i == n, nil))
		}
		return err
	})},
	"HTTP/2 settings in a frame": {args: withHTTP2, try: sendFrames(func(f *http2.Framer, n int) error {
		return f.WriteSettings(make([]http2.Setting, n)...)
	})},
	"HTTP/2 frame": {args: withHTTP2, try: sendFrames(func(f *http2.Framer, n int) error {
		return f.WriteRawFrame(0x77, 0, 0, make([]byte, n))
	})},
}

func repeatSettings(f *http2.Framer, n int) (err error) {
	for range n {
		err = errors.Join(err, f.WriteSettings())
	}
	return err
}

// sendFrames makes a probe that is accepted if a PING after its frames is answered.
func sendFrames(write func(f *http2.Framer, n int) error) func(*site, int) string {
	return func(s *site, n int) string {
		out := bytes.NewBufferString(http2.ClientPreface)
		c := s.connect()
		defer c.Close()
		framer := http2.NewFramer(out, c.in)
		s.must(errors.Join(framer.WriteSettings(), write(framer, n), framer.WritePing(false, [8]byte{})))
		c.send(out)
		for {
			frame, err := framer.ReadFrame()
			s.must(err)
			switch frame := frame.(type) {
			case *http2.PingFrame:
				return ""
			case *http2.GoAwayFrame:
				return "Closed: " + string(frame.DebugData())
			}
		}
	}
}
