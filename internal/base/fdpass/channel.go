package fdpass

import (
	"bytes"
	"encoding/gob"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A Channel carries messages in package gob's encoding, each with a file or without. Any
// goroutine may send, and one at a time may receive.
type Channel[M any] struct {
	socket   *net.UnixConn
	patience time.Duration

	sending sync.Mutex
	encoded bytes.Buffer
	encoder *gob.Encoder

	decoder *gob.Decoder
	arrived inlet
}

type envelope[M any] struct {
	Message M
	HasFile bool
}

// NewChannel takes over a socket. A message that the other side does not take within
// patience fails, and so do all after it.
func NewChannel[M any](socket *net.UnixConn, patience time.Duration) *Channel[M] {
	c := &Channel[M]{socket: socket, patience: patience, arrived: inlet{socket: socket}}
	c.encoder, c.decoder = gob.NewEncoder(&c.encoded), gob.NewDecoder(&c.arrived)
	return c
}

// Send sends a message, with a copy of file unless that is nil.
func (c *Channel[M]) Send(message M, file syscall.Conn) error {
	c.sending.Lock()
	defer c.sending.Unlock()
	if file == nil {
		return c.send(envelope[M]{message, false}, nil)
	}
	return control(file, func(fd int) error { return c.send(envelope[M]{message, true}, unix.UnixRights(fd)) })
}

func (c *Channel[M]) send(e envelope[M], rights []byte) error {
	defer c.encoded.Reset()
	err := c.encoder.Encode(e)
	if err == nil {
		err = c.write(c.encoded.Bytes(), rights)
	}
	if err != nil {
		_ = c.socket.CloseWrite() // What followed half a message could not be read.
	}
	return err
}

func (c *Channel[M]) write(data, rights []byte) error {
	_ = c.socket.SetWriteDeadline(time.Now().Add(c.patience)) // A dead socket fails the write too.
	n, _, err := c.socket.WriteMsgUnix(data, rights, nil)
	if err == nil && n < len(data) {
		_, err = c.socket.Write(data[n:])
	}
	return err
}

// Receive returns the next message and its file, which the caller must close. The file is
// nil if none was sent, or if this process had no descriptor left for it.
func (c *Channel[M]) Receive() (M, *os.File, error) {
	var e envelope[M]
	if err := c.decoder.Decode(&e); err != nil || !e.HasFile || len(c.arrived.files) == 0 {
		return e.Message, nil, err
	}
	file := c.arrived.files[0]
	c.arrived.files = c.arrived.files[1:]
	return e.Message, file, nil
}

// Close closes the socket, which ends a Receive.
func (c *Channel[M]) Close() error { return c.socket.Close() }

// An inlet reads a socket, and queues the files that come with the bytes. Each arrives with
// the start of its message, and the system ends a read there, so none brings two.
type inlet struct {
	socket *net.UnixConn
	files  []*os.File
}

func (in *inlet) Read(p []byte) (int, error) {
	space := make([]byte, unix.CmsgSpace(4))
	n, used, flags, _, err := in.socket.ReadMsgUnix(p, space)
	if n <= 0 && err == nil {
		err = io.EOF
	}
	if file := FileIn(space[:used]); file != nil || flags&unix.MSG_CTRUNC != 0 {
		in.files = append(in.files, file) // A dropped one keeps its place.
	}
	return max(n, 0), err
}

// FileIn returns the file in the control data of a message, or nil.
func FileIn(data []byte) *os.File {
	messages, _ := unix.ParseSocketControlMessage(data)
	if len(messages) == 0 {
		return nil
	}
	fds, _ := unix.ParseUnixRights(&messages[0])
	if len(fds) == 0 {
		return nil
	}
	return os.NewFile(uintptr(fds[0]), "passed")
}
