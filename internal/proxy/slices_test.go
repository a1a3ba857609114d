package proxy

import (
	"net/http"
	"testing"

	"cached/cache"
	"cached/internal/filter"
	"cached/internal/wire/header"
)

func TestOnlyTheRangeOfASliceIsReadFromDisk(t *testing.T) {
	c := cache.New(cache.DefaultConfig())
	defer c.Close()
	fill := c.Private()
	defer fill.Close()
	fields := header.List{{Name: cache.SliceField, Value: `100 200 250 0 "a"`}}
	slice, err := fill.Begin(&cache.Response{Status: http.StatusOK, Header: fields.All(), Flags: uint8(filter.Sliced)})
	if err != nil {
		t.Fatal(err)
	}
	for value, want := range map[string]cache.ReadPlan{
		"bytes=100-199": {},
		"bytes=100-109": {Partial: true},
		"bytes=160-":    {Partial: true, Offset: 60},
		"bytes=-70":     {Partial: true, Offset: 80},
		"bytes=210-":    {},
		"":              {},
	} {
		r := new(Request)
		r.Header.Add("Range", value)
		if got := r.PlanRead(slice, 100); got != want {
			t.Errorf("%s: got %+v, want %+v", value, got, want)
		}
	}
}
