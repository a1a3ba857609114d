package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"cached/internal/base/textfile"
	"cached/internal/param"
	"cached/memory"
)

// maxBody bounds the body of a request.
const maxBody = 1 << 20

// A field is one that a body may have. into points to its place.
type field struct {
	into any
	// kind says what it must be, as in "a list of strings".
	kind string
}

// fields are those of a JSON object, by name.
type fields map[string]field

func texts(into *[]string) field     { return field{into, "a list of strings"} }
func flag(into *bool) field          { return field{into, "true or false"} }
func number(into *json.Number) field { return field{into, "a number"} }
func text(into *string) field        { return field{into, "a string"} }

// A duration is a number of seconds in JSON, or a string with a unit.
type duration time.Duration

func period(into *time.Duration) field {
	return field{(*duration)(into), `a number of seconds, or a duration such as "3s"`}
}

func (d *duration) UnmarshalJSON(value []byte) error {
	if string(value) == "null" {
		return nil
	}
	parsed, err := param.ParseDuration(strings.Trim(string(value), `"`))
	*d = duration(parsed)
	return err
}

// read decodes the request's body. An empty one has no fields.
func (r *request) read(into fields) error {
	tooLong := failf(http.StatusRequestEntityTooLarge, "The body is longer than %d bytes", maxBody)
	if r.ContentLength > maxBody {
		return tooLong
	}
	body, err := r.bearer.ReadAll(io.LimitReader(r.Body, maxBody+1))
	switch {
	case errors.Is(err, memory.ErrNoRoom):
		return failf(http.StatusServiceUnavailable, "The body was not read: %v", err)
	case err != nil:
		return badRequest("The body was not read: %v", err)
	case len(body) > maxBody:
		return tooLong
	}
	body, _ = io.ReadAll(textfile.NewReader(bytes.NewReader(body))) // It may be a file that an editor has saved.
	switch {
	case len(bytes.TrimSpace(body)) == 0:
		return nil
	case !utf8.Valid(body): // Package json would put other characters in, and so purge other tags.
		return badRequest("The body is not in UTF-8")
	}
	return into.decode(body)
}

// decode is stricter than package json, which takes any case for a name, and of a repeated field only the last.
func (f fields) decode(object []byte) error {
	if err := json.Unmarshal(object, new(json.RawMessage)); err != nil {
		return badRequest("The body is not valid JSON: %v", err)
	}
	decoder := json.NewDecoder(bytes.NewReader(object))
	if start, _ := decoder.Token(); start != json.Delim('{') { // It is valid, so reading it cannot fail.
		return badRequest("A JSON object is needed, with some of the fields %s", f)
	}
	var seen []string
	for decoder.More() {
		token, _ := decoder.Token()
		name := token.(string)
		wanted, known := f[name]
		switch {
		case !known:
			return badRequest("Unknown field %.80q. The fields are %s", name, f)
		case slices.Contains(seen, name):
			return badRequest("The field %s is given twice", name)
		}
		seen = append(seen, name)
		if err := decoder.Decode(wanted.into); err != nil {
			return badRequest("The field %s must be %s", name, wanted.kind)
		}
	}
	return nil
}

func (f fields) String() string { return strings.Join(slices.Sorted(maps.Keys(f)), ", ") }
