package txn

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"unsafe"

	"cached/cache"
	"cached/internal/observe/txlog"
	"cached/memory"
	"cached/vmod"
)

func (t *Task) environment() *Env { return t.Env }

// Environment returns what the transaction runs in, or an empty Env if it is no Task.
func (c *Context) Environment() *Env {
	if task, ok := c.Host.(interface{ environment() *Env }); ok {
		return task.environment()
	}
	return &Env{Alive: context.Background()}
}

// Done implements vmod.Context.
func (c *Context) Done() <-chan struct{} { return c.Environment().Alive.Done() }

// MaxHashBytes bounds all that goes into one cache key.
const MaxHashBytes = 16 << 20

// AddToKey implements vmod.Context.
func (c *Context) AddToKey(text string) {
	switch {
	case !c.In(vmod.SubHash):
		c.Fail("The cache key can be added to only in vcl_hash")
	case strings.Contains(text, "\x00"):
		c.Fail("A part of the cache key holds a zero byte") // It would pass for the end of the part.
	case len(c.Req.HashInput)+len(text) >= MaxHashBytes:
		c.Fail("Workspace overflow: the cache key is made of more than %d bytes", MaxHashBytes)
	default:
		c.Log.Text(txlog.Hash, text)
		c.Req.HashData(text)
	}
}

// An Uploader is the Host of a request that may have a body.
type Uploader interface {
	// Upload reports whether there is a body, and returns it if VCL has had it cached.
	Upload() (cached *cache.Object, present bool)
}

// RequestBody implements vmod.Context.
func (c *Context) RequestBody() vmod.Body {
	if host, ok := c.Host.(Uploader); ok {
		if _, present := host.Upload(); present {
			return requestBody{c}
		}
	}
	return nil
}

// requestBody implements vmod.Body.
type requestBody struct{ ctx *Context }

var errNotKept = errors.New("the request body has not been kept by std.cache_req_body()")

func (b requestBody) object() *cache.Object {
	object, _ := b.ctx.Host.(Uploader).Upload()
	return object
}

func (b requestBody) Len() int64 {
	if object := b.object(); object != nil {
		n, _ := object.Len()
		return n
	}
	return -1
}

func (b requestBody) WriteTo(w io.Writer) (written int64, err error) {
	if b.object() == nil {
		return 0, errNotKept
	}
	reader := b.object().Body()
	defer reader.Close()
	for {
		piece, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return written, nil
		}
		if err != nil {
			return written, err
		}
		n, err := w.Write(piece)
		written += int64(n)
		if err != nil {
			return written, err
		}
	}
}

// bodyCopy is a request body in one piece.
type bodyCopy struct {
	bytes   []byte
	charged memory.Reservation
}

func (c *bodyCopy) Write(piece []byte) (int, error) {
	c.bytes = append(c.bytes, piece...)
	return len(piece), nil
}

// Finish implements vmod.Finisher.
func (c *bodyCopy) Finish(vmod.Context) { c.charged.Release() }

func (b requestBody) Text() (string, error) {
	whole, _ := b.ctx.State(b).(*bodyCopy)
	if whole == nil {
		size := b.Len()
		if size < 0 {
			return "", errNotKept
		}
		whole = &bodyCopy{charged: b.ctx.Environment().Memory.Reservation(memory.Buffered)}
		if err := whole.charged.Grow(size); err != nil {
			return "", fmt.Errorf("a copy of the request body: %w", err)
		}
		whole.bytes = make([]byte, 0, size)
		if _, err := b.WriteTo(whole); err != nil {
			whole.charged.Release()
			return "", err
		}
		b.ctx.SetState(b, whole)
	}
	return unsafe.String(unsafe.SliceData(whole.bytes), len(whole.bytes)), nil // The bytes never change.
}
