package vmod

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"testing"

	"cached/internal/base/arena"
	"cached/internal/txn"
)

func newContext() *txn.Context { return &txn.Context{Arena: new(arena.Arena)} }

func TestArguments(t *testing.T) {
	type colour int
	f := Func4("f", Text, Text.Param("text"), Int.Param("n").Default(7), Optional(String.Param("s")), Enum[colour]("c", "RED", "GREEN").Default(1),
		func(_ *txn.Context, text string, n int64, s Option[Str], c colour) string {
			return fmt.Sprintf("%q %d %v %d", text, n, s, c)
		})
	for want, args := range map[string][]Value{
		`"" 7 {{ false} false} 1`: {Const(Str{}), nil, nil, nil},
		`"a" 1 {{b true} true} 0`: {Const("a"), Const[int64](1), Const("b"), Const[int64](0)},
		`"a" 7 {{ false} true} 1`: {Const(Set("a")), nil, Const(Str{}), nil},
	} {
		if got := As[string](f.Bind(Site{Args: args}))(nil); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	if f.Params[0].Optional || !f.Params[1].Optional || !f.Params[2].Optional {
		t.Error("wrong parameters are optional")
	}
}

func TestObjectsCostNoAllocation(t *testing.T) {
	type counter struct {
		name string
		n    int64
	}
	class := NewClass[counter](
		Func1("counter", Object[counter](), FromSite(func(s *Site) string { return s.Object }),
			func(_ *txn.Context, name string) *counter { return &counter{name: name} }),
		Func2("add", Int, Self[counter](), Int.Param("n"),
			func(_ *txn.Context, c *counter, n int64) int64 { c.n += n; return c.n }),
	)
	cell := class.NewCell()
	add := As[int64](class.Methods[0].Bind(Site{Self: cell.Object(), Args: []Value{Const[int64](1000)}}).
		When(func(*txn.Context) bool { return cell.Filled() }))
	if got := add(nil); got != 0 {
		t.Errorf("before new: %d", got)
	}
	cell.Fill(class.Constructor.Bind(Site{Object: "hits"}))(nil)
	if allocs := testing.AllocsPerRun(9, func() { add(nil) }); allocs != 0 {
		t.Errorf("%v allocations a call", allocs)
	}
	if got := *As[*counter](cell.Object())(nil); got != (counter{"hits", 10000}) {
		t.Errorf("object = %v", got)
	}
	if got := class.Constructor.Subs.String(); got != "vcl_init" {
		t.Errorf("constructor is allowed in %s", got)
	}
}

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
		{text: ".5", strict: true, err: ErrInvalidNumber},
		{text: "5.", strict: true, err: ErrInvalidNumber},
		{text: "-.", err: ErrInvalidNumber},
		{text: "+1", err: ErrInvalidNumber},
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
