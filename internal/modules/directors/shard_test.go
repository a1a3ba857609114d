package directors

import (
	"math"
	"strings"
	"testing"
	"time"

	"cached/internal/observe/txlog"
	"cached/internal/txn"
)

func byKeyArgs(key int, more args) args {
	given := args{"by": "KEY", "key": key}
	for name, value := range more {
		given[name] = value
	}
	return given
}

// layout returns the member for each of 256 evenly spaced keys.
func (o object) layout() (names string) {
	for i := range 256 {
		names += o.picks(1, byKeyArgs(i<<24, nil))
	}
	return names
}

// newShard returns a director of a, b, c and d, and the order in which key 0
// prefers them. It leaves the fixture in vcl_init.
func newShard(f *fixture) (s object, order string) {
	s = f.new("s", "shard", nil).add(f.origins("a", "b", "c", "d")...)
	f.begin(txn.SubRecv)
	for alt := range 4 {
		order += s.picks(1, byKeyArgs(0, args{"alt": alt}))
	}
	f.begin(txn.SubInit)
	return s, order
}

func TestRingIsVarnishs(t *testing.T) {
	f := newFixture(t)
	s := f.new("s", "shard", nil).add(f.origins("s1", "s2", "s3")...)
	s.do("debug", args{"": debugRing | debugLookup})
	s.do("reconfigure", args{"replicas": 25})
	f.wantLogged(txlog.Debug, "hashcircle[    0] = {point =  3b6b56a, host =  0}")
	f.wantLogged(txlog.Debug, "hashcircle[   74] = {point = fc28e8d2, host =  2}")
	f.begin(txn.SubRecv)
	s.backend(byKeyArgs(math.MaxUint32, nil))
	f.wantLogged(txlog.Debug, "lookup key ffffffff idx 74 host 2")
}

func TestOnlyTheKeysOfALostMemberMove(t *testing.T) {
	f := newFixture(t)
	s, _ := newShard(f)
	f.begin(txn.SubRecv)
	before := s.layout()
	f.setHealth("b", "sick")
	whileSick := s.layout()
	for i := range before {
		if moved := before[i] != whileSick[i]; moved != (before[i] == 'b') {
			t.Fatalf("before: %s\nafter:  %s", before, whileSick)
		}
	}

	f.setHealth("b", "auto")
	s.do("remove_backend", args{"ident": "b"})
	if s.layout() != before {
		t.Error("a change took effect before the end of its transaction")
	}
	f.begin(txn.SubRecv)
	if s.layout() != whileSick {
		t.Error("removing a member differs from its being sick")
	}
}

func TestShardChanges(t *testing.T) {
	f := newFixture(t)
	s, origins := f.new("s", "shard", nil), f.origins("a", "b")
	f.begin(txn.SubRecv)
	s.add(origins[0], origins[0])
	s.do("add_backend", args{"backend": origins[1], "ident": "one", "weight": 4.0})
	s.do("add_backend", args{"backend": origins[1], "ident": "two", "weight": 0.5})
	if !get[bool](s, "reconfigure", nil) || strings.Count(s.layout(), "b") < 192 {
		t.Errorf("layout: %s", s.layout())
	}
	f.wantLogged(txlog.Notice, "backend a already exists - skipping")
	f.wantLogged(txlog.Notice, ".add_backend(weight=0.500000) ignored")

	s.do("remove_backend", args{"backend": origins[1]})
	s.do("reconfigure", nil)
	s.do("add_backend", args{"backend": origins[1], "weight": 1e18})
	s.do("reconfigure", nil)
	f.wantFailure("more than 4194304 points")
	if strings.Contains(s.layout(), "b") {
		t.Errorf("layout: %s", s.layout())
	}

	s.do("clear", nil)
	if get[bool](s, "reconfigure", args{"replicas": 0}) || get[bool](s, "reconfigure", nil) {
		t.Error("reconfigure succeeded")
	}
	s.wantPicks("-", nil)
	f.wantLogged(txlog.Error, "shard s: no backends")
}

func TestAlternativesAndHealth(t *testing.T) {
	f := newFixture(t)
	s, order := newShard(f)
	f.begin(txn.SubRecv)
	f.setHealth(order[:1], "sick")
	for mode, ranks := range map[string][]int{"IGNORE": {0, 1, 2, 3, 3}, "CHOSEN": {1, 1, 2, 3, 3}, "ALL": {1, 2, 3, 2, 2}} {
		for alt, rank := range ranks {
			s.wantPicks(order[rank:rank+1], byKeyArgs(0, args{"alt": alt, "healthy": mode}))
		}
	}
	f.wantLogged(txlog.Error, "parameter alt=4 limited to 3")
}

func TestRampupAndWarmup(t *testing.T) {
	f := newFixture(t)
	s, order := newShard(f)
	first := lookup(f.ctx, order[:1])
	s.do("remove_backend", args{"backend": first})
	s.do("add_backend", args{"backend": first, "rampup": 100.0})
	s.do("set_warmup", args{"probability": 0.1})
	f.begin(txn.SubRecv)
	for _, c := range []struct {
		age   time.Duration
		given args
		want  int // of 1000, for the first choice
	}{
		{0, nil, 0},
		{30 * time.Second, nil, 300},
		{30 * time.Second, args{"rampup": false}, 1000},
		{time.Hour, nil, 900},
		{time.Hour, args{"warmup": 0.5}, 500},
	} {
		f.ctx.Now = first.Changed(f.ctx).Add(c.age)
		picks := s.picks(1000, byKeyArgs(0, c.given))
		got := strings.Count(picks, order[:1])
		if got < c.want-50 || got > c.want+50 || got+strings.Count(picks, order[1:2]) != 1000 {
			t.Errorf("%+v: the first choice got %d", c, got)
		}
	}
}

func TestShardParamLayers(t *testing.T) {
	f := newFixture(t)
	s, order := newShard(f)
	p := f.new("p", "shard_param", nil)
	p.do("set", byKeyArgs(0, args{"alt": 1}))
	s.do("associate", args{"param": get[[]byte](p, "use", nil)})
	lazy := s.backend(nil)
	wantLazy := func(rank int) {
		t.Helper()
		if got := lazy.Resolve(f.ctx).Name(); got != order[rank:rank+1] {
			t.Errorf("resolved to %s, want number %d of %s", got, rank, order)
		}
	}

	f.begin(txn.SubBackendFetch)
	wantLazy(1)
	p.do("set", args{"alt": 2})
	wantLazy(2)
	if get[string](p, "get_by", nil) != "KEY" || get[int64](p, "get_alt", nil) != 2 ||
		get[float64](p, "get_warmup", nil) != -1 || !get[bool](p, "get_rampup", nil) || get[string](p, "get_healthy", nil) != "CHOSEN" {
		t.Error("a getter ignores a layer")
	}
	s.backend(args{"resolve": "LAZY", "alt": 3})
	wantLazy(3)
	s.wantPicks(order[:1], args{"alt": 0})

	f.begin(txn.SubBackendFetch)
	wantLazy(1)
	f.ctx.Fetch.Hash[3], f.ctx.Fetch.Bereq.URL = 7, "/page"
	for want, given := range map[int64]args{
		7:                                       {"by": "HASH"},
		0x0102:                                  {"by": "BLOB", "key_blob": []byte{1, 2}},
		0x01020304:                              {"by": "BLOB", "key_blob": []byte{1, 2, 3, 4, 5}},
		get[int64](s, "key", args{"": "/page"}): {"by": "URL"},
	} {
		if p.do("set", given); get[int64](p, "get_key", nil) != want {
			t.Errorf("%v gives key %d, want %d", given, get[int64](p, "get_key", nil), want)
		}
	}
}

func TestShardMisuse(t *testing.T) {
	f := newFixture(t)
	s, _ := newShard(f)
	p := f.new("p", "shard_param", nil)
	s.backend(args{"resolve": "NOW"})
	f.wantFailure("can not be used in vcl_init")
	s.do("associate", args{"param": []byte("p")})
	f.wantFailure("param invalid")
	s.do("remove_backend", nil)
	f.wantFailure("either backend or ident")

	f.begin(txn.SubRecv)
	p.do("clear", nil)
	f.wantFailure("shard p: shard_param.clear() may only be used in vcl_init and in backend/pipe context")
	for want, given := range map[string]args{
		"missing key argument":      {"by": "KEY"},
		"invalid key argument -1":   {"by": "KEY", "key": -1},
		"missing key_blob argument": {"by": "BLOB"},
		"invalid with by=HASH":      {"key": 1},
		"invalid alt argument":      {"alt": -1},
		"invalid warmup argument":   {"warmup": 1.5},
		"param invalid":             {"param": []byte(nil)},
		"backend/pipe context":      {"resolve": "LAZY", "alt": 1},
	} {
		s.wantPicks("-", given)
		f.wantFailure(want)
	}
}
