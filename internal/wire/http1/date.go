package http1

import (
	"net/http"
	"strings"
	"time"
)

// In a date layout a lower-case letter stands for a part of the date, and any
// other byte for itself: w is a short weekday, l a long one and b the name of a
// month; y, o, d, h, m and s are one digit each of the year, month, day, hour,
// minute and second.
var dateLayouts = [...]string{
	"w, dd b yyyy hh:mm:ss GMT", // RFC 1123
	"l, dd-b-yy hh:mm:ss GMT",   // RFC 850
	"w b dd hh:mm:ss yyyy",      // asctime
	"w b  d hh:mm:ss yyyy",
	"yyyy-oo-ddThh:mm:ss", // ISO 8601
}

const shortDayLayout = "w, d b yyyy hh:mm:ss GMT"

// AppendDate appends t in the form of a Date field.
func AppendDate(dst []byte, t time.Time) []byte {
	return t.UTC().AppendFormat(dst, http.TimeFormat)
}

// ParseDate reads HTTP's three date formats, and ISO 8601 without a zone. Like
// Varnish, and unlike time.Parse, it refuses a weekday that does not fit the
// date and accepts a leap second.
func ParseDate(s string) (time.Time, bool) {
	for _, layout := range dateLayouts {
		if t, ok := parseDate(layout, s); ok {
			return t, true
		}
	}
	return time.Time{}, false
}

// ParseDatePostel is ParseDate with the http_date_postel feature, which allows
// a one-digit day in the RFC 1123 format.
func ParseDatePostel(s string) (time.Time, bool) {
	if t, ok := ParseDate(s); ok {
		return t, true
	}
	return parseDate(shortDayLayout, s)
}

func parseDate(layout, s string) (time.Time, bool) {
	d := dateParts{weekday: -1}
	s = strings.Trim(s, " ")
	for i := range len(layout) {
		n := d.read(layout[i], s)
		if n == 0 {
			return time.Time{}, false
		}
		s = s[n:]
	}
	if s != "" {
		return time.Time{}, false
	}
	if !strings.Contains(layout, "yyyy") {
		d.year += 1900
		if d.year < 1969 {
			d.year += 100
		}
	}
	return d.time()
}

type dateParts struct {
	weekday                                time.Weekday // -1 if not given
	year, month, day, hour, minute, second int
}

// read takes one part of a layout from the start of s and returns its length,
// or zero if it is not there.
func (d *dateParts) read(part byte, s string) int {
	switch part {
	case 'w', 'l':
		for d.weekday = time.Sunday; d.weekday <= time.Saturday; d.weekday++ {
			name := d.weekday.String()
			if part == 'w' {
				name = name[:3]
			}
			if strings.HasPrefix(s, name) {
				return len(name)
			}
		}
	case 'b':
		for d.month = 1; d.month <= 12; d.month++ {
			if strings.HasPrefix(s, time.Month(d.month).String()[:3]) {
				return 3
			}
		}
	case 'y':
		return readDigit(&d.year, s)
	case 'o':
		return readDigit(&d.month, s)
	case 'd':
		return readDigit(&d.day, s)
	case 'h':
		return readDigit(&d.hour, s)
	case 'm':
		return readDigit(&d.minute, s)
	case 's':
		return readDigit(&d.second, s)
	default:
		if s != "" && s[0] == part {
			return 1
		}
	}
	return 0
}

func readDigit(n *int, s string) int {
	if s == "" || !isDigit(s[0]) {
		return 0
	}
	*n = *n*10 + int(s[0]-'0')
	return 1
}

func (d *dateParts) time() (time.Time, bool) {
	if d.year < 1899 || d.month < 1 || d.month > 12 || d.hour > 23 || d.minute > 59 || d.second > 60 {
		return time.Time{}, false
	}
	t := time.Date(d.year, time.Month(d.month), d.day, d.hour, d.minute, min(d.second, 59), 0, time.UTC)
	if t.Day() != d.day || d.weekday >= 0 && t.Weekday() != d.weekday {
		return time.Time{}, false
	}
	return t, true
}
