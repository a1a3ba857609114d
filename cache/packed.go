package cache

import "encoding/binary"

// packed is a sequence of strings, each after its length: one byte, or
// longItem and four bytes. It holds no pointers for the collector to follow.
type packed string

const longItem = 0xff

func appendItem[T string | []byte](dst []byte, item T) []byte {
	if len(item) < longItem {
		dst = append(dst, byte(len(item)))
	} else {
		dst = binary.LittleEndian.AppendUint32(append(dst, longItem), uint32(len(item)))
	}
	return append(dst, item...)
}

func (p packed) cut() (item string, rest packed) {
	start, n := 1, int(p[0])
	if n == longItem {
		start, n = 5, int(p[1])|int(p[2])<<8|int(p[3])<<16|int(p[4])<<24
	}
	return string(p[start : start+n]), p[start+n:]
}

func (p packed) items(yield func(item string) bool) {
	for p != "" {
		var item string
		item, p = p.cut()
		if !yield(item) {
			return
		}
	}
}

func (p packed) pairs(yield func(first, second string) bool) {
	for p != "" {
		var first, second string
		first, p = p.cut()
		second, p = p.cut()
		if !yield(first, second) {
			return
		}
	}
}
