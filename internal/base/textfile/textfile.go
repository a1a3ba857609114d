// Package textfile reads the files that people save, whichever editor or shell
// saved them.
//
// A byte order mark at the start is dropped, and text that it marks as UTF-16
// becomes UTF-8. All other bytes, line ends included, pass unchanged even if
// they are not UTF-8: HTTP fields are bytes, and a file may have to spell one.
package textfile

import (
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// NewReader returns a reader of the text that r holds.
func NewReader(r io.Reader) io.Reader {
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop))
}

// Read returns the text of the named file.
func Read(name string) ([]byte, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(NewReader(file))
}
