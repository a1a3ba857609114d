package esi

import "hash/crc32"

// checksum extends a running CRC-32 by a stretch without reading the stretch.
//
// A CRC is a remainder of polynomials over GF(2), and is linear: for B of n
// bytes, crc(A‖B) = crc(A)·x^8n + crc(B). The power is worked out once, when
// the stretch is stored, which leaves one multiplication for each delivery.
type checksum struct {
	crc   uint32
	shift uint32 // x^8n
}

// CRC-32 keeps its polynomials reflected: the top bit stands for x^0.
const (
	polynomialOne = 1 << 31
	polynomialX8  = polynomialOne >> 8
)

func newChecksum(crc uint32, size int64) checksum {
	sum := checksum{crc: crc, shift: polynomialOne}
	for square := uint32(polynomialX8); size > 0; size >>= 1 {
		if size&1 != 0 {
			sum.shift = multiply(sum.shift, square)
		}
		square = multiply(square, square)
	}
	return sum
}

// after returns the CRC of a text whose CRC is before, followed by the stretch.
func (c checksum) after(before uint32) uint32 {
	return multiply(before, c.shift) ^ c.crc
}

// multiply returns a·b modulo the CRC-32 polynomial.
func multiply(a, b uint32) (product uint32) {
	for ; a != 0; a <<= 1 {
		product ^= b * (a >> 31)
		b = b>>1 ^ crc32.IEEE*(b&1)
	}
	return product
}
