package fetch

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"cached/cache"
	"cached/internal/filter"
	"cached/internal/param"
	"cached/internal/txn"
	"cached/internal/wire/http1"
)

// Span is the bytes of a body from First up to End, which is not one of them.
type Span struct{ First, End int64 }

// Range returns the value of a Range field that asks for the span.
func (s Span) Range() string { return fmt.Sprintf("bytes=%d-%d", s.First, s.End-1) }

// Holds reports whether the byte at that offset is in the span.
func (s Span) Holds(offset int64) bool { return s.First <= offset && offset < s.End }

// Version is what tells one body of a URL from another.
type Version struct {
	Length int64
	// modified is in Unix seconds, and zero unless the date can name only one version.
	modified int64
	etag     string
}

func newVersion(length int64, etag, lastModified, date string, params *param.Values) Version {
	v := Version{Length: length, etag: etag}
	modified, isModified := txn.ParseDate(lastModified, params)
	made, isDated := txn.ParseDate(date, params)
	if isModified && isDated && made.After(modified) {
		v.modified = modified.Unix()
	}
	return v
}

// Same reports whether the two are sure to be equal byte for byte (RFC 9111, section 3.4). That
// takes a strong validator, so a version without one is not even the same as itself.
func (v Version) Same(other Version) bool {
	if v.Length != other.Length {
		return false
	}
	if v.etag != "" && other.etag != "" {
		if v.etag != other.etag {
			return false
		}
		if !strings.HasPrefix(v.etag, "W/") {
			return true
		}
	}
	return v.modified != 0 && v.modified == other.modified
}

// Part says which bytes of which version an object holds.
type Part struct {
	Span
	Version
}

// encode returns the value of the field [cache.SliceField] in the head of a slice. VCL cannot reach that
// field, as it can the validators. It goes to the disk store, so its form is part of the format.
func (p Part) encode() string {
	return fmt.Sprintf("%d %d %d %d %s", p.First, p.End, p.Length, p.modified, p.etag)
}

func decodePart(text string) (p Part, ok bool) {
	for _, number := range [...]*int64{&p.First, &p.End, &p.Length, &p.modified} {
		var word string
		word, text, _ = strings.Cut(text, " ")
		n, err := strconv.ParseInt(word, 10, 64)
		if err != nil {
			return Part{}, false
		}
		*number = n
	}
	p.etag = text
	return p, true
}

// IsSlice reports whether an object holds only a part of its body.
func IsSlice(object *cache.Object) bool { return filter.FlagsOf(object)&filter.Sliced != 0 }

// SlicePart describes an object that is a slice.
func SlicePart(object *cache.Object) (Part, bool) {
	text, _ := object.Header(cache.SliceField, 0)
	return decodePart(text)
}

// PartOf describes a slice, or a whole body that could stand in for one.
func PartOf(object *cache.Object, params *param.Values) (Part, bool) {
	field := func(name string) string {
		value, _ := object.Header(name, 0)
		return value
	}
	if IsSlice(object) {
		return SlicePart(object)
	}
	length, complete := object.Len()
	if !complete {
		length = http1.ParseLength(field("Content-Length"))
	}
	asSent := filter.FlagsOf(object)&filter.Recoded == 0 && field("Content-Encoding") == ""
	version := newVersion(length, field("ETag"), field("Last-Modified"), field("Date"), params)
	return Part{Span{0, length}, version}, asSent && object.Status() == http.StatusOK
}
