package backend

import (
	"encoding/json"
	"testing"
)

// handOver passes a state through JSON, as from one process to the next.
func handOver(t *testing.T, from, to *Backend) {
	var s State
	check(t, json.Unmarshal(must(json.Marshal(from.State())), &s))
	to.Restore(s)
}

func TestRestoredHistory(t *testing.T) {
	for _, c := range []struct {
		name, saved, since string // results in the old process, and in the new one before Restore
		healthy            bool
		good               int
	}{
		{"healthy", "HHHHHHHH", "", true, 8},
		{"sick", "--------", "", false, 0},
		{"one good probe does not cure", "--------", "H", false, 1},
		{"one bad probe does not sicken", "HHHHHHHH", "-", true, 7},
		{"newer results count", "--------", "HHH", true, 3},
		{"nothing was known", "", "H", true, 3},
	} {
		config := newTCPOrigin(t).config()
		config.Probe = patientProbe(nil)
		old, next := newFixture(t).start(config), newFixture(t).start(config)
		observe(old, c.saved)
		observe(next, c.since)
		handOver(t, old, next)
		if r := next.Report(); next.Healthy() != c.healthy || r.Good != c.good {
			t.Errorf("%s: %+v", c.name, r)
		}
		if c.since == "" && !next.Changed().Equal(old.Changed()) {
			t.Errorf("%s: changed at %v, want %v", c.name, next.Changed(), old.Changed())
		}
	}
}

func TestRestoredAdminHealth(t *testing.T) {
	config := newTCPOrigin(t).config()
	old, next := newFixture(t).start(config), newFixture(t).start(config)
	old.SetAdminHealth(Sick)
	handOver(t, old, next)
	next.Restore(State{})
	if next.Healthy() || !next.Changed().Equal(old.Changed()) {
		t.Errorf("got %+v, want %+v", next.Report(), old.Report())
	}
	next.SetAdminHealth(Auto)
	handOver(t, old, next)
	if !next.Healthy() {
		t.Error("an older backend.set_health replaced a newer one")
	}
}
