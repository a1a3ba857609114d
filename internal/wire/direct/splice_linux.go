//go:build amd64 || arm64

package direct

import (
	"fmt"
	"io"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

// maxSpliced ends a call, so that its caller can look at the clock.
const maxSpliced = 1 << 20

// A pipe is what splice(2) copies through. It is empty between calls, so a few serve all connections.
type pipe struct{ out, in int }

// pipes yields nil if there are no descriptors to spare.
var pipes = sync.Pool{New: func() any {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return (*pipe)(nil)
	}
	p := &pipe{ends[0], ends[1]}
	runtime.AddCleanup(p, func(p pipe) { _, _ = unix.Close(p.out), unix.Close(p.in) }, *p)
	return p
}}

func (s *rawSocket) TrySplice(source io.Reader, buf []byte) (moved int, rest []byte) {
	from, ok := source.(*rawSocket)
	if !ok {
		return 0, nil
	}
	p := pipes.Get().(*pipe)
	if p == nil {
		return 0, nil
	}
	held := 0
	_ = from.raw.Control(func(src uintptr) {
		_ = s.raw.Control(func(dst uintptr) {
			for held == 0 && moved < maxSpliced {
				taken := splice(p.in, int(src), len(buf))
				if taken == 0 {
					return
				}
				given := splice(int(dst), p.out, taken)
				moved, held = moved+given, taken-given
			}
		})
	})
	if held > 0 {
		// What is in a pipe can always be read. Another client must not get it, nor this one do without.
		if n, err := unix.Read(p.out, buf); n != held {
			panic(fmt.Sprintf("direct: read %d of the %d bytes in a pipe: %v", n, held, err))
		}
	}
	pipes.Put(p)
	return moved, buf[:held]
}

// splice returns zero for any failure.
func splice(to, from, length int) int {
	n, _ := unix.Splice(from, nil, to, nil, length, unix.SPLICE_F_NONBLOCK)
	return max(int(n), 0)
}
