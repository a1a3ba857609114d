package backend

import (
	"encoding/json"
	"fmt"
	"strings"
)

// Object is a JSON object that keeps the order of its members.
type Object []Member

// Member is a JSON value with its key.
type Member struct {
	key, literal string
	nested       Object
}

// Text returns a member that is a string.
func Text(key, value string) Member { return Member{key: key, literal: quote(value)} }

// Literal returns a member that is a number or a boolean, formatted by verb.
func Literal[T int | uint64 | float64 | bool](key, verb string, value T) Member {
	return Member{key: key, literal: fmt.Sprintf(verb, value)}
}

// Nested returns a member that is an object.
func Nested(key string, members ...Member) Member { return Member{key: key, nested: members} }

func quote(s string) string {
	quoted, _ := json.Marshal(s) // Strings always marshal.
	return string(quoted)
}

func (o Object) write(out *strings.Builder, indent string) {
	out.WriteByte('{')
	for i, m := range o {
		if i > 0 {
			out.WriteByte(',')
		}
		out.WriteString("\n" + indent + "  " + quote(m.key) + ": " + m.literal)
		if m.literal == "" {
			m.nested.write(out, indent+"  ")
		}
	}
	if len(o) > 0 {
		out.WriteString("\n" + indent)
	}
	out.WriteByte('}')
}
