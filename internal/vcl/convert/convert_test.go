package convert

import (
	"errors"
	"math"
	"net/netip"
	"testing"

	"cached/internal/base/arena"
	"cached/internal/txn"
)

func newContext() *txn.Context { return &txn.Context{Arena: new(arena.Arena)} }

func TestCutNumber(t *testing.T) {
	for _, c := range []struct {
		text   string
		strict bool
		value  float64
		rest   string
		err    error
	}{
		{" -12.5 kB", true, -12.5, "kB", nil},
		{"1.23456x", false, 1.234, "x", nil},
		{".5", false, 0.5, "", nil},
		{"5.", false, 5, "", nil},
		{"999999999999999", true, MaxInt, "", nil},
		{text: "1.2345", strict: true, err: ErrTooManyDigits},
		{text: "1000000000000000", err: ErrTooManyDigits},
		{text: "1000000000000.0", err: ErrTooManyDigits},
		{text: ".5", strict: true, err: errInvalidNumber},
		{text: "5.", strict: true, err: errInvalidNumber},
		{text: "-.", err: errInvalidNumber},
		{text: "+1", err: errInvalidNumber},
	} {
		value, rest, err := CutNumber(c.text, c.strict)
		if !errors.Is(err, c.err) || err == nil && (value != c.value || rest != c.rest) {
			t.Errorf("CutNumber(%q, %v) = %v, %q, %v", c.text, c.strict, value, rest, err)
		}
	}
}

func TestUnits(t *testing.T) {
	for text, want := range map[string]float64{"1.5h": 5400, "-2 ms": -0.002, "1y": 31536000, "1": 0, "s": 0, "1S": 0, "1ss": 0} {
		if got, ok := ParseDuration(text); ok != (want != 0) || ok && got != want {
			t.Errorf("ParseDuration(%q) = %v, %v", text, got, ok)
		}
	}
	for text, want := range map[string]int64{"12": 12, "1b": 1, "1.5 KB": 1536, "2p": 2 << 50, "1.5": 0, "-1": 0, "1x": 0, "1kk": 0, "9999P": 0} {
		if got, err := ParseBytes(text); (err == nil) != (want != 0) || got != want {
			t.Errorf("ParseBytes(%q) = %v, %v", text, got, err)
		}
	}
}

func TestFormatRefusesWhatHasNoForm(t *testing.T) {
	for name, format := range map[string]func(*txn.Context){
		"large INT":  func(ctx *txn.Context) { FormatInt(ctx, -MaxInt-1) },
		"NaN":        func(ctx *txn.Context) { FormatReal(ctx, math.NaN()) },
		"infinity":   func(ctx *txn.Context) { FormatReal(ctx, math.Inf(1)) },
		"large TIME": func(ctx *txn.Context) { FormatTime(ctx, 1e30) },
		"unset IP":   func(ctx *txn.Context) { FormatIP(ctx, netip.AddrPort{}) },
	} {
		ctx := newContext()
		if format(ctx); !ctx.Failed() {
			t.Errorf("%s did not fail", name)
		}
	}
	if got := ToUpper(newContext(), "a-z@[`{\xe9"); got != "A-Z@[`{\xe9" {
		t.Errorf("ToUpper = %q", got)
	}
}
