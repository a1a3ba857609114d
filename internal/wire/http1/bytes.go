package http1

import "math"

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// isControl reports whether c is barred from a field value.
func isControl(c byte) bool { return c < ' ' && c != '\t' || c == 0x7f }

// indexControl returns the index of the first control byte, or len(s). It is
// the inner loop of both parsing and writing, so it takes eight bytes a step.
func indexControl(s string) int {
	i := 0
	for ; i+8 <= len(s); i += 8 {
		if word := s[i : i+8]; mayHoldControl(word) {
			for j := range len(word) {
				if isControl(word[j]) {
					return i + j
				}
			}
		}
	}
	for i < len(s) && !isControl(s[i]) {
		i++
	}
	return i
}

// mayHoldControl reports whether one of the first eight bytes of s is DEL or
// below a space. Subtracting n from a byte below n sets its top bit, and the
// bytes that had that bit already are masked out.
func mayHoldControl(s string) bool {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	w := uint64(s[7])<<56 | uint64(s[6])<<48 | uint64(s[5])<<40 | uint64(s[4])<<32 |
		uint64(s[3])<<24 | uint64(s[2])<<16 | uint64(s[1])<<8 | uint64(s[0])
	return ((w-ones*' ')|((w^ones*0x7f)-ones))&^w&tops != 0
}

// cutDigits splits s after its leading digits.
func cutDigits(s string) (digits, rest string) {
	i := 0
	for i < len(s) && isDigit(s[i]) {
		i++
	}
	return s[:i], s[i:]
}

// parseDecimal accepts digits only, where strconv would also take a sign.
func parseDecimal(s string) (n int64, ok bool) {
	for i := range len(s) {
		digit := int64(s[i] - '0')
		if !isDigit(s[i]) || n > (math.MaxInt64-digit)/10 {
			return 0, false
		}
		n = n*10 + digit
	}
	return n, s != ""
}
