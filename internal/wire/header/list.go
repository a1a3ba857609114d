// Package header holds HTTP header fields in the order and case they came in.
//
// Names and values are bytes, not UTF-8. Names compare without regard to ASCII
// case. A List does not own its strings: they often live in a request's arena,
// so whoever keeps one past the request must copy it.
package header

import (
	"iter"
	"slices"
)

// Field is one header line. Value has no leading or trailing blanks when it
// comes from the wire.
type Field struct {
	Name, Value string
}

// List is the header section of a message. A slice beats a map here: messages
// have few fields, and their order and repetition must survive.
type List []Field

// Get returns the value of the first line with that name.
func (l List) Get(name string) (string, bool) {
	for i := range l {
		if EqualFold(l[i].Name, name) {
			return l[i].Value, true
		}
	}
	return "", false
}

// Value is Get for callers that treat an absent field as an empty one.
func (l List) Value(name string) string {
	value, _ := l.Get(name)
	return value
}

// Has reports whether any line has that name.
func (l List) Has(name string) bool {
	_, ok := l.Get(name)
	return ok
}

// Line returns the value of the nth line with that name, counting from zero.
func (l List) Line(name string, n int) (string, bool) {
	for value := range l.Values(name) {
		if n == 0 {
			return value, true
		}
		n--
	}
	return "", false
}

// Values yields the value of every line with that name.
func (l List) Values(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := range l {
			if EqualFold(l[i].Name, name) && !yield(l[i].Value) {
				return
			}
		}
	}
}

// Count returns the number of lines with that name.
func (l List) Count(name string) int {
	n := 0
	for range l.Values(name) {
		n++
	}
	return n
}

// Add appends a line.
func (l *List) Add(name, value string) {
	*l = append(*l, Field{name, value})
}

// Del removes every line with that name.
func (l *List) Del(name string) {
	*l = slices.DeleteFunc(*l, func(f Field) bool { return EqualFold(f.Name, name) })
}

// Set replaces every line with that name by one line at the end.
func (l *List) Set(name, value string) {
	l.Del(name)
	l.Add(name, value)
}

// All yields the name and value of every line.
func (l List) All() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for _, f := range l {
			if !yield(f.Name, f.Value) {
				return
			}
		}
	}
}
