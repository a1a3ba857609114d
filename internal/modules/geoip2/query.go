package geoip2

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/oschwald/maxminddb-golang/v2/mmdbdata"

	"cached/vmod"
)

// query walks a record along a path, and writes the value as text. Unlike the library's
// DecodePath it allocates nothing, and can take a number for the key of a map.
type query struct {
	path  string
	json  bool
	out   []byte
	found bool
}

// UnmarshalMaxMindDB implements mmdbdata.Unmarshaler.
func (q *query) UnmarshalMaxMindDB(d *mmdbdata.Decoder) error {
	at, found := d.Cursor(), true
	for step := range strings.SplitSeq(q.path, "/") {
		if step == "" {
			continue
		}
		kind, err := at.Kind()
		switch {
		case err != nil:
		case kind == mmdbdata.KindMap:
			at, found, err = member(at, step)
		case kind == mmdbdata.KindSlice:
			at, found, err = element(at, step)
		default:
			found = false
		}
		if err != nil || !found {
			return err
		}
	}
	err := q.write(at)
	q.found = err == nil
	return err
}

func member(at mmdbdata.Cursor, name string) (value mmdbdata.Cursor, found bool, err error) {
	entries, err := at.Map()
	for previous := (mmdbdata.Cursor{}); err == nil; previous, err = value.Skip() {
		var key []byte
		key, value, found = entries.Next(previous)
		if !found || string(key) == name {
			return value, found, entries.Err()
		}
	}
	return value, false, err
}

// element counts a negative index from the end.
func element(at mmdbdata.Cursor, index string) (value mmdbdata.Cursor, found bool, err error) {
	elements, err := at.Slice()
	if err != nil {
		return value, false, err
	}
	size, err := elements.Size()
	want, notANumber := strconv.Atoi(index)
	if err = cmp.Or(err, notANumber); err != nil {
		return value, false, err
	}
	if want < 0 {
		want += int(size)
	}
	for previous := (mmdbdata.Cursor{}); err == nil; previous, err = value.Skip() {
		var i uint
		i, value, found = elements.Next(previous)
		if !found || int(i) == want {
			return value, found, elements.Err()
		}
	}
	return value, false, err
}

func (q *query) write(at mmdbdata.Cursor) error {
	kind, err := at.Kind()
	if err != nil {
		return err
	}
	switch kind { //nolint:exhaustive // The rest have no text.
	case mmdbdata.KindString:
		text, _, err := at.ReadStringMaxSize(vmod.MaxStringBytes / 8)
		q.writeString(text)
		return err
	case mmdbdata.KindBytes:
		data, _, err := at.ReadBytes()
		if len(data) > vmod.MaxStringBytes/8 {
			return errors.New("the value is too long")
		}
		q.writeString(fmt.Sprintf("%X", data))
		return err
	case mmdbdata.KindBool:
		value, _, err := at.ReadBool()
		q.out = strconv.AppendBool(q.out, value)
		return err
	case mmdbdata.KindFloat32, mmdbdata.KindFloat64:
		value, _, err := at.ReadFloat()
		q.out = strconv.AppendFloat(q.out, value, 'f', 6, 64)
		return err
	case mmdbdata.KindInt32:
		value, _, err := at.ReadInt32()
		q.out = strconv.AppendInt(q.out, int64(value), 10)
		return err
	case mmdbdata.KindUint16, mmdbdata.KindUint32, mmdbdata.KindUint64:
		value, _, err := at.ReadUint()
		q.out = strconv.AppendUint(q.out, value, 10)
		return err
	}
	return fmt.Errorf("%s is a %v, which has no text", q.path, kind)
}

// writeString escapes for JSON, where the C module only adds quotes.
func (q *query) writeString(text string) {
	if !q.json {
		q.out = append(q.out, text...)
		return
	}
	q.out = append(q.out, '"')
	for _, b := range []byte(text) {
		switch {
		case b == '"' || b == '\\':
			q.out = append(q.out, '\\', b)
		case b < ' ':
			q.out = fmt.Appendf(q.out, `\u%04x`, b)
		default:
			q.out = append(q.out, b)
		}
	}
	q.out = append(q.out, '"')
}
