package filter

import (
	"bytes"
	"compress/gzip"
	"io"
	"testing"
	"testing/iotest"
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

	for name, open := range map[string]func(io.Reader) Reader{
		"gunzip":     func(r io.Reader) Reader { return Gunzip(r, nil, "") },
		"testgunzip": func(r io.Reader) Reader { return CheckGzip(r, nil, new(Trailer)) },
	} {
		for length := range len(twice) + 1 {
			for _, arrive := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.DataErrReader} {
				f := open(arrive(bytes.NewReader(twice[:length])))
				if _, err := io.ReadAll(f); (err == nil) != (length == whole) {
					t.Errorf("%s of %d bytes, where the stream has %d: %v", name, length, whole, err)
				}
				f.Close()
			}
		}
	}
}
