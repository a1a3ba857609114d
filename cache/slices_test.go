package cache

import (
	"strconv"
	"testing"
)

func TestAnySliceIsOfTheSameVariant(t *testing.T) {
	const vary = "Language," + SliceField
	for _, count := range []int{1, 3 * maxSampled} {
		r := newRig(t)
		for i := range count {
			r.putVariant(get("/", "Language", "en", SliceField, strconv.Itoa(i)), vary, "part")
		}
		equal(t, "a slice was found", r.AnySlice(get("/", "Language", "en")) != nil, true)
		equal(t, "a slice of another URL", r.AnySlice(get("/other", "Language", "en")), nil)

		french := &countedRequest{request: *get("/", "Language", "fr").Request.(*request)}
		equal(t, "a slice of another variant", r.AnySlice(&Query{Key: keyOf("/"), Request: french}), nil)
		if french.reads > maxSampled+maxChained {
			t.Errorf("the search read %d header lines", french.reads)
		}

		r.putVariant(get("/", "Language", "en"), "Language", "whole")
		equal(t, "a slice beside the whole body", r.AnySlice(get("/", "Language", "en")), nil)
		equal(t, "what a range gets", r.expect(get("/", "Language", "en", SliceField, "0"), Hit), "whole")
	}
}
