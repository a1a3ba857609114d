package cli

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"
)

var errInterrupted = errors.New("the wait for input was interrupted")

// An input reads from a goroutine of its own, so that the wait for a request can be
// interrupted, and a broken connection is noticed while a command runs.
type input struct {
	chunks chan []byte // closed after err is set
	err    error
	ended  <-chan struct{}

	unread []byte
	// interrupt, unless nil, makes Read fail with errInterrupted once it is closed.
	interrupt <-chan struct{}
}

// watchInput returns the input of from, which follows unread. The returned context ends with
// ctx, and when the connection breaks. It outlives a plain end of input, since a peer may
// stop sending and still await its replies.
func watchInput(ctx context.Context, unread []byte, from io.Reader) (in *input, alive context.Context, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	alive, broken := context.WithCancel(ctx)
	in = &input{chunks: make(chan []byte), ended: ctx.Done(), unread: unread}
	go func() {
		defer close(in.chunks)
		in.err = in.pump(from)
		if !errors.Is(in.err, io.EOF) && !errors.Is(in.err, os.ErrDeadlineExceeded) {
			broken()
		}
	}()
	return in, alive, func() {
		broken()
		cancel()
	}
}

func (in *input) pump(from io.Reader) error {
	for buffer := make([]byte, 4<<10); ; {
		n, err := from.Read(buffer)
		if n > 0 {
			select {
			case in.chunks <- slices.Clone(buffer[:n]):
			case <-in.ended:
				return io.ErrClosedPipe
			}
		}
		if err != nil {
			return err
		}
	}
}

func (in *input) Read(p []byte) (int, error) {
	if len(in.unread) == 0 {
		var open bool
		select {
		case in.unread, open = <-in.chunks:
			if !open {
				return 0, in.err
			}
		case <-in.interrupt:
			return 0, errInterrupted
		case <-in.ended:
			return 0, io.ErrClosedPipe
		}
	}
	n := copy(p, in.unread)
	in.unread = in.unread[n:]
	return n, nil
}

// rest returns all that is yet to be read, from a source that has been made to fail.
func (in *input) rest() []byte {
	for chunk := range in.chunks {
		in.unread = append(in.unread, chunk...)
	}
	return in.unread
}
