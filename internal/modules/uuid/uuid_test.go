package uuid_test

import (
	"testing"
	"time"

	"github.com/google/uuid"

	"cached/internal/observe/txlog"
	"cached/internal/test/vmodtest"
)

// The results are from Python's uuid.
func TestFromName(t *testing.T) {
	x := vmodtest.New(t, "uuid")
	x.Expect("", map[string]string{
		`uuid.uuid_v3("ns:DNS", "example.test")`:                     "195d2de0-c1fd-397a-a0f4-cb0038aa6141",
		`uuid.uuid_v5("ns:URL", "/a")`:                               "7ce5cf26-973c-54e9-8b41-f7c40986664a",
		`uuid.uuid_v5("6ba7b811-9dad-11d1-80b4-00c04fd430c8", "/a")`: "7ce5cf26-973c-54e9-8b41-f7c40986664a",
		`uuid.uuid_v5("nil", "/a")`:                                  "2dccafb4-182a-5960-b120-3ac14c6c324f",
		`!uuid.uuid_v5("ns:other", "/a")`:                            "true",
	})
	if logged := x.Logged(txlog.VCLError); len(logged) != 1 {
		t.Errorf("logged %q", logged)
	}
}

func TestNew(t *testing.T) {
	x := vmodtest.New(t, "uuid")
	for call, version := range map[string]uuid.Version{"uuid.uuid()": 1, "uuid.uuid_v1()": 1, "uuid.uuid_v4()": 4} {
		id, other := uuid.MustParse(x.Eval("", call)), uuid.MustParse(x.Eval("", call))
		if id.Version() != version || id.Variant() != uuid.RFC4122 || string(id.NodeID()) == string(other.NodeID()) {
			t.Errorf("%s = %v, then %v", call, id, other)
		}
		if made := time.Unix(id.Time().UnixTime()); version == 1 && time.Since(made).Abs() > time.Hour {
			t.Errorf("%s is from %v", call, made)
		}
	}
}
