package proxy

import (
	"bytes"
	"compress/gzip"
	"io"
	"testing"
	"testing/iotest"

	"cached/internal/stats"
)

func TestOnlyOneWholeGzipStreamPasses(t *testing.T) {
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	for range 3 {
		_, _ = io.WriteString(packer, "a block that ends on a byte boundary")
		_ = packer.Flush()
	}
	_ = packer.Close()
	whole := packed.Len()
	twice := bytes.Repeat(packed.Bytes(), 2)

	for name, push := range map[string]func(*fetch){
		"gunzip":     (*fetch).pushGunzip,
		"testgunzip": func(f *fetch) { f.push(f.newGzipChecker()) },
	} {
		f := new(fetch)
		f.proxy, f.stats = New(Config{}), stats.NewRegistry().Shard()
		for length := range len(twice) + 1 {
			for _, arrive := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.DataErrReader} {
				f.source = arrive(bytes.NewReader(twice[:length]))
				push(f)
				if _, err := io.ReadAll(f.source); (err == nil) != (length == whole) {
					t.Errorf("%s of %d bytes, where the stream has %d: %v", name, length, whole, err)
				}
				f.closeFilters()
			}
		}
	}
}
