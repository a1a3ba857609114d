package http1

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"

	"cached/internal/wire/header"
)

// RangeError is a range that is malformed or cannot be satisfied, in the words
// of Varnish's log.
type RangeError string

func (e RangeError) Error() string { return string(e) }

// ErrRangeIgnored is a Range field that is not wrong, but to which we answer
// with the whole body: it has several ranges or another unit than bytes, or the
// body's length is not known yet.
var ErrRangeIgnored = errors.New("the range is ignored")

// ErrLengthUnknown is the ErrRangeIgnored of a range that names both its ends, which come with it.
var ErrLengthUnknown = fmt.Errorf("%w: the length is unknown", ErrRangeIgnored)

// ErrBeyondBody is a range that starts after the body's end.
const ErrBeyondBody RangeError = "low range beyond object"

const errContentRange RangeError = "Invalid content-range header"

// ParseRange resolves the value of a Range field to the first and last byte of
// a body of that length (-1 if unknown). The error is ErrRangeIgnored, or a
// RangeError that calls for status 416.
func ParseRange(value string, length int64) (first, last int64, err error) {
	first, last, err = parseRangeBounds(value)
	switch {
	case err != nil:
		return 0, 0, err
	case length < 0 && first >= 0 && last >= 0:
		return first, last, ErrLengthUnknown
	case length < 0:
		return 0, 0, ErrRangeIgnored
	case first < 0:
		first, last = max(length-last, 0), length-1
	case last < 0 || last >= length:
		last = length - 1
	}
	if first >= length {
		return 0, 0, ErrBeyondBody
	}
	return first, last, nil
}

// parseRangeBounds returns the numbers around the hyphen, -1 for a missing one.
func parseRangeBounds(value string) (low, high int64, err error) {
	unit, rest, found := strings.Cut(value, "=")
	if !found {
		return 0, 0, RangeError("Missing '='")
	}
	if !header.IsToken(unit) {
		return 0, 0, RangeError("Not Bytes")
	}
	if !header.EqualFold(unit, "bytes") || strings.Contains(rest, ",") {
		return 0, 0, ErrRangeIgnored
	}
	low, rest, fits := cutBound(rest)
	if !fits {
		return 0, 0, RangeError("Low number too big")
	}
	if rest, found = strings.CutPrefix(rest, "-"); !found {
		return 0, 0, RangeError("Missing hyphen")
	}
	if high, rest, fits = cutBound(rest); !fits {
		high = math.MaxInt64 // past the end of any body, which is allowed
	}
	switch {
	case low < 0 && high < 0:
		err = RangeError("Neither high nor low")
	case low < 0 && high == 0:
		err = RangeError("No low, high is zero")
	case high >= 0 && high < low:
		err = RangeError("high smaller than low")
	case header.Trim(rest) != "":
		err = RangeError("Trailing stuff")
	}
	return low, high, err
}

func cutBound(s string) (n int64, rest string, fits bool) {
	digits, rest := cutDigits(s)
	if digits == "" {
		return -1, rest, true
	}
	n, fits = parseDecimal(digits)
	return n, rest, fits
}

// ParseContentRange reads the value of a Content-Range field. A number that is
// given as "*" is -1, and so are all three if the unit is not bytes.
func ParseContentRange(value string) (first, last, length int64, err error) {
	unit, rest, hasUnit := strings.Cut(header.Trim(value), " ")
	first, last, length = -1, -1, -1
	if hasUnit && !header.EqualFold(unit, "bytes") {
		return first, last, length, nil
	}
	span, total, _ := strings.Cut(rest, "/")
	valid := span != "*" || total != "*"
	if span != "*" {
		low, high, _ := strings.Cut(span, "-")
		var hasFirst, hasLast bool
		first, hasFirst = parseDecimal(low)
		last, hasLast = parseDecimal(high)
		valid = hasFirst && hasLast && first <= last
	}
	if valid && total != "*" {
		length, valid = parseDecimal(total)
		valid = valid && last < length
	}
	if !valid {
		return 0, 0, 0, errContentRange
	}
	return first, last, length, nil
}

// CheckContentRange verifies that a backend's response fits the Range field of
// the request, so that part of a body is never taken for another part or for
// the whole. The error is worded as Varnish's Error record.
func CheckContentRange(request header.List, response *Head) error {
	asked, isPartial := request.Get("Range")
	low, high := int64(-1), int64(-1)
	if isPartial {
		var err error
		switch low, high, err = parseRangeBounds(asked); {
		case errors.Is(err, ErrRangeIgnored):
			return nil // only the backend knows its own units, and how it merges several ranges
		case err != nil:
			return RangeError(fmt.Sprintf("Invalid range header (%v)", err))
		}
	}
	given, ok := response.Header.Get("Content-Range")
	if !ok {
		return nil
	}
	first, last, length, err := ParseContentRange(given)
	switch {
	case err != nil || first < 0 && length < 0:
		return err
	case !isPartial:
		return RangeError("Unexpected content-range header")
	case first < 0 && response.Status == http.StatusRequestedRangeNotSatisfiable:
		return nil
	case first < 0:
		first, last = 0, length-1
	}

	size, isSized := parseDecimal(response.Header.Value("Content-Length"))
	switch {
	case isSized && size != last-first+1:
		return rangeMismatch("content length", last-first+1, size)
	case low >= 0 && low != first:
		return rangeMismatch("low range", first, low)
	case low >= 0 && high >= 0 && high < last:
		return rangeMismatch("minimum high range", last, high)
	}
	return nil
}

func rangeMismatch(what string, expected, got int64) error {
	return RangeError(fmt.Sprintf("Expected %s %d, got %d", what, expected, got))
}
