package std

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"
	"syscall"
	"unsafe"

	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/vmod"
)

const (
	maxFileBytes = 64 << 20
	// maxCachedBytes bounds the files that one VCL keeps, since a name may come
	// from a request. Further files are read on every call.
	maxCachedBytes = 256 << 20
	entryOverhead  = 256
)

// fileCache holds each file as it was when the VCL first read it.
type fileCache struct {
	files sync.Map // name to []byte

	mu   sync.Mutex
	room int
}

func (c *fileCache) text(ctx vmod.Context, name string) vmod.Str {
	content := c.blob(ctx, name)
	// Blobs never change, so the string can share the bytes.
	text, _, _ := strings.Cut(unsafe.String(unsafe.SliceData(content), len(content)), "\x00")
	return vmod.Str{Text: text, IsSet: content != nil}
}

func (c *fileCache) blob(ctx vmod.Context, name string) []byte {
	if content, ok := c.files.Load(name); ok {
		return content.([]byte)
	}
	content, err := readFile(name)
	if err != nil {
		// VCL often tries a file that need not exist.
		if !errors.Is(err, fs.ErrNotExist) {
			txn.Of(ctx).Log.Printf(txlog.Error, "std: %v", err)
		}
		return nil
	}
	return c.keep(name, content)
}

// keep returns the content that every later call will see, if there is room.
func (c *fileCache) keep(name string, content []byte) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	if earlier, ok := c.files.Load(name); ok {
		return earlier.([]byte)
	}
	if size := entryOverhead + len(name) + cap(content); size <= c.room {
		c.room -= size
		c.files.Store(strings.Clone(name), content)
	}
	return content
}

func readFile(name string) ([]byte, error) {
	// Without O_NONBLOCK, opening a named pipe would wait for a writer.
	f, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file", name)
	case info.Size() > maxFileBytes:
		return nil, fmt.Errorf("%s is larger than %d bytes", name, maxFileBytes)
	}
	return io.ReadAll(io.LimitReader(f, maxFileBytes))
}

func fileExists(_ vmod.Context, name string) bool {
	_, err := os.Stat(name)
	return err == nil
}
