package std

import (
	"math"
	"strconv"
	"strings"
	"time"

	"cached/vmod"
)

const (
	// maxFormattedTime is about the last second whose year fits 32 bits.
	maxFormattedTime = 6.7e16
	maxFieldWidth    = 1024
)

// strftime formats a time in UTC as the GNU C library does in the C locale. The
// result is empty if the time is out of range or the text too long.
func strftime(ctx vmod.Context, seconds float64, format string) string {
	if !(math.Abs(seconds) <= maxFormattedTime) {
		return ""
	}
	buf := appendTime(ctx.Buffer(), time.Unix(int64(seconds), 0).UTC(), format)
	if len(buf) > vmod.MaxStringBytes {
		return ""
	}
	return ctx.Text(buf)
}

func appendTime(buf []byte, t time.Time, format string) []byte {
	for len(buf) <= vmod.MaxStringBytes {
		i := strings.IndexByte(format, '%')
		if i < 0 {
			return append(buf, format...)
		}
		var d directive
		buf = append(buf, format[:i]...)
		d, format = cutDirective(format[i:])
		buf = d.append(buf, t)
	}
	return buf
}

// directive is one conversion, such as %d or %-10B.
type directive struct {
	source   string
	verb     byte
	pad      byte // '0', '_', '-', or zero for the verb's own
	upper    bool // ^
	swapCase bool // #
	width    int
}

func cutDirective(format string) (d directive, rest string) {
	i := 1
	for ; i < len(format) && strings.IndexByte("0_-^#", format[i]) >= 0; i++ {
		switch format[i] {
		case '^':
			d.upper = true
		case '#':
			d.swapCase = true
		default:
			d.pad = format[i]
		}
	}
	for ; i < len(format) && format[i]-'0' < 10; i++ {
		d.width = min(10*d.width+int(format[i]-'0'), maxFieldWidth)
	}
	if i < len(format) && (format[i] == 'E' || format[i] == 'O') {
		i++ // the C locale has no alternative forms
	}
	if i < len(format) {
		d.verb = format[i]
		i++
	}
	d.source = format[:i]
	return d, format[i:]
}

// composites are the verbs that stand for another format, or for fixed text.
var composites = map[byte]string{
	'c': "%a %b %e %H:%M:%S %Y", 'D': "%m/%d/%y", 'F': "%Y-%m-%d", 'r': "%I:%M:%S %p", 'R': "%H:%M",
	'T': "%H:%M:%S", 'x': "%m/%d/%y", 'X': "%H:%M:%S", 'n': "\n", 't': "\t", 'z': "+0000",
}

func (d directive) append(buf []byte, t time.Time) []byte {
	start := len(buf)
	fill, width := byte(' '), d.width
	if n, digits, ownFill := timeNumber(t, d.verb); digits > 0 {
		buf = strconv.AppendInt(buf, n, 10)
		if d.pad != '-' {
			fill, width = ownFill, max(width, digits)
		}
	} else if format, ok := composites[d.verb]; ok {
		buf = appendTime(buf, t, format)
	} else {
		buf = append(buf, d.word(t)...)
	}
	switch d.pad {
	case '0':
		fill = '0'
	case '_':
		fill = ' '
	}
	d.setCase(buf[start:])
	missing := max(width-(len(buf)-start), 0)
	buf = append(buf, make([]byte, missing)...)
	copy(buf[start+missing:], buf[start:])
	for i := range missing {
		buf[start+i] = fill
	}
	return buf
}

func (d directive) setCase(text []byte) {
	toLower := d.verb == 'P' || d.swapCase && (d.verb == 'p' || d.verb == 'Z')
	toUpper := !toLower && (d.upper || d.swapCase && strings.IndexByte("aAbBh", d.verb) >= 0)
	for i, c := range text {
		if toLower && c-'A' < 26 || toUpper && c-'a' < 26 {
			text[i] ^= 'a' - 'A'
		}
	}
}

// word returns the text of a verb that is no number. An unknown one stays as written.
func (d directive) word(t time.Time) string {
	switch d.verb {
	case 'a':
		return t.Weekday().String()[:3]
	case 'A':
		return t.Weekday().String()
	case 'b', 'h':
		return t.Month().String()[:3]
	case 'B':
		return t.Month().String()
	case 'p', 'P':
		return [...]string{"AM", "PM"}[t.Hour()/12]
	case 'Z':
		return "GMT"
	case '%':
		return "%"
	}
	return d.source
}

// timeNumber returns a numeric verb's value, its usual width and what pads it.
// The width is zero for other verbs.
func timeNumber(t time.Time, verb byte) (value int64, digits int, fill byte) {
	var (
		n                int
		isoYear, isoWeek = t.ISOWeek()
		hour12           = (t.Hour()+11)%12 + 1
		sinceMonday      = (int(t.Weekday()) + 6) % 7
	)
	digits, fill = 2, '0'
	switch verb {
	case 'C':
		n = t.Year() / 100
	case 'd':
		n = t.Day()
	case 'e':
		n, fill = t.Day(), ' '
	case 'g':
		n = isoYear % 100
	case 'G':
		n, digits = isoYear, 1
	case 'H':
		n = t.Hour()
	case 'I':
		n = hour12
	case 'j':
		n, digits = t.YearDay(), 3
	case 'k':
		n, fill = t.Hour(), ' '
	case 'l':
		n, fill = hour12, ' '
	case 'm':
		n = int(t.Month())
	case 'M':
		n = t.Minute()
	case 's':
		return t.Unix(), 1, ' '
	case 'S':
		n = t.Second()
	case 'u':
		n, digits = sinceMonday+1, 1
	case 'U':
		n = (t.YearDay() + 6 - int(t.Weekday())) / 7
	case 'V':
		n = isoWeek
	case 'w':
		n, digits = int(t.Weekday()), 1
	case 'W':
		n = (t.YearDay() + 6 - sinceMonday) / 7
	case 'y':
		n = t.Year() % 100
	case 'Y':
		n, digits = t.Year(), 1
	default:
		digits = 0
	}
	return int64(n), digits, fill
}
