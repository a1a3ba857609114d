// Package math is the VCL module with the functions of C's math.h, and the interface of its
// namesake in Varnish 9.0. It holds no state.
package math

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"cached/vmod"
)

const (
	epsilon        = 0x1p-52
	smallestNormal = 0x1p-1022
	// maxOrder bounds the order of a Bessel function, whose cost grows with it.
	maxOrder = 100_000
)

// The classes of numbers, numbered as in the GNU C library.
const (
	classNaN int64 = iota
	classInfinite
	classZero
	classSubnormal
	classNormal
)

// Module declares math.
func Module() *vmod.Module {
	x, y := vmod.Real.Param("x"), vmod.Real.Param("y")
	functions := []vmod.Function{
		vmod.Func4("approx", vmod.Bool, vmod.Real.Param("a"), vmod.Real.Param("b"),
			vmod.Real.Param("maxDiff").Default(0), vmod.Real.Param("maxRelDiff").Default(0), approx),
		vmod.Func2("strfromd", vmod.Text, vmod.Text.Param("format"), vmod.Real.Param("fp"), strfromd),
		named("constant", vmod.Real, map[string]float64{
			"DBL_MANT_DIG": 53, "DBL_DIG": 15, "DBL_MIN_EXP": -1021, "DBL_MIN_10_EXP": -307, "DBL_MAX_EXP": 1024, "DBL_MAX_10_EXP": 308,
			"DBL_MAX": math.MaxFloat64, "DBL_EPSILON": epsilon, "DBL_MIN": smallestNormal, "HUGE_VAL": math.Inf(1),
			"M_E": math.E, "M_LOG2E": math.Log2E, "M_LOG10E": math.Log10E, "M_LN2": math.Ln2, "M_LN10": math.Ln10,
			"M_PI": math.Pi, "M_PI_2": math.Pi / 2, "M_PI_4": math.Pi / 4, "M_1_PI": 1 / math.Pi, "M_2_PI": 2 / math.Pi,
			"M_2_SQRTPI": 2 / math.SqrtPi, "M_SQRT2": math.Sqrt2, "M_SQRT1_2": 1 / math.Sqrt2,
		}),
		named("fpclass", vmod.Int, map[string]int64{
			"FP_NAN": classNaN, "FP_INFINITE": classInfinite, "FP_ZERO": classZero, "FP_SUBNORMAL": classSubnormal, "FP_NORMAL": classNormal,
		}),
		vmod.Func1("nan", vmod.Real, vmod.Text.Param("tag"), func(vmod.Context, string) float64 { return math.NaN() }),
		vmod.Func3("fma", vmod.Real, x, y, vmod.Real.Param("z"), func(_ vmod.Context, x, y, z float64) float64 { return math.FMA(x, y, z) }),
		vmod.Func2("atan2", vmod.Real, y, x, func(_ vmod.Context, y, x float64) float64 { return math.Atan2(y, x) }),
		vmod.Func2("ldexp", vmod.Real, x, vmod.Int.Param("e"), scale),
		vmod.Func2("scalbln", vmod.Real, x, vmod.Int.Param("e"), scale),
		vmod.Func2("scalbn", vmod.Real, x, vmod.Int.Param("y"), scale),
		vmod.Func2("jn", vmod.Real, vmod.Int.Param("x"), y, bessel(math.Jn)),
		vmod.Func2("yn", vmod.Real, vmod.Int.Param("n"), x, bessel(math.Yn)),
		vmod.Func1("lrint", vmod.Int, x, integer(math.RoundToEven)),
		vmod.Func1("lround", vmod.Int, x, integer(math.Round)),
	}
	return &vmod.Module{Name: "math", Functions: slices.Concat(functions, ofOneReal(), ofTwoReals(), classifiers(), comparisons())}
}

// named declares a function that returns the value which a word stands for.
func named[T any](name string, t vmod.Type[T], values map[string]T) vmod.Function {
	words := slices.Sorted(maps.Keys(values))
	return vmod.Func1(name, t, vmod.Enum[int]("name", words...), func(_ vmod.Context, i int) T { return values[words[i]] })
}

func unary[R any](t vmod.Type[R], table map[string]func(float64) R) (functions []vmod.Function) {
	for _, name := range slices.Sorted(maps.Keys(table)) {
		f := table[name]
		functions = append(functions, vmod.Func1(name, t, vmod.Real.Param("x"), func(_ vmod.Context, x float64) R { return f(x) }))
	}
	return functions
}

func binary[R any](t vmod.Type[R], table map[string]func(x, y float64) R) (functions []vmod.Function) {
	for _, name := range slices.Sorted(maps.Keys(table)) {
		f := table[name]
		functions = append(functions, vmod.Func2(name, t, vmod.Real.Param("x"), vmod.Real.Param("y"), func(_ vmod.Context, x, y float64) R { return f(x, y) }))
	}
	return functions
}

func ofOneReal() []vmod.Function {
	return unary(vmod.Real, map[string]func(float64) float64{
		"sin": math.Sin, "cos": math.Cos, "tan": math.Tan, "asin": math.Asin, "acos": math.Acos, "atan": math.Atan,
		"sinh": math.Sinh, "cosh": math.Cosh, "tanh": math.Tanh, "asinh": math.Asinh, "acosh": math.Acosh, "atanh": math.Atanh,
		"exp": math.Exp, "exp2": math.Exp2, "expm1": math.Expm1, "sqrt": math.Sqrt, "cbrt": math.Cbrt,
		"log": math.Log, "log10": log10, "log1p": math.Log1p, "log2": math.Log2, "logb": math.Logb,
		"ceil": math.Ceil, "floor": math.Floor, "trunc": math.Trunc, "round": math.Round, "rint": math.RoundToEven, "nearbyint": math.RoundToEven,
		"fabs": math.Abs, "erf": math.Erf, "erfc": math.Erfc, "tgamma": math.Gamma, "lgamma": lgamma,
		"j0": math.J0, "j1": math.J1, "y0": math.Y0, "y1": math.Y1,
	})
}

func ofTwoReals() []vmod.Function {
	return binary(vmod.Real, map[string]func(x, y float64) float64{
		"copysign": math.Copysign, "fdim": math.Dim, "fmax": preferringNumbers(math.Max), "fmin": preferringNumbers(math.Min),
		"fmod": math.Mod, "hypot": math.Hypot, "nextafter": math.Nextafter, "pow": math.Pow, "remainder": math.Remainder,
	})
}

func classifiers() []vmod.Function {
	return unary(vmod.Int, map[string]func(float64) int64{
		"fpclassify": classify,
		"ilogb":      ilogb,
		"isfinite":   func(x float64) int64 { return oneIf(classify(x) > classInfinite) },
		"isinf":      func(x float64) int64 { return oneIf(math.IsInf(x, 1)) - oneIf(math.IsInf(x, -1)) },
		"isnan":      func(x float64) int64 { return oneIf(math.IsNaN(x)) },
		"isnormal":   func(x float64) int64 { return oneIf(classify(x) == classNormal) },
		"signbit":    func(x float64) int64 { return oneIf(math.Signbit(x)) },
	})
}

func comparisons() []vmod.Function {
	return binary(vmod.Int, map[string]func(x, y float64) int64{
		"isgreater":      func(x, y float64) int64 { return oneIf(x > y) },
		"isgreaterequal": func(x, y float64) int64 { return oneIf(x >= y) },
		"isless":         func(x, y float64) int64 { return oneIf(x < y) },
		"islessequal":    func(x, y float64) int64 { return oneIf(x <= y) },
		"islessgreater":  func(x, y float64) int64 { return oneIf(x < y || x > y) },
		"isunordered":    func(x, y float64) int64 { return oneIf(math.IsNaN(x) || math.IsNaN(y)) },
	})
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}

func classify(x float64) int64 {
	switch {
	case math.IsNaN(x):
		return classNaN
	case math.IsInf(x, 0):
		return classInfinite
	case x == 0:
		return classZero
	case math.Abs(x) < smallestNormal:
		return classSubnormal
	}
	return classNormal
}

func approx(_ vmod.Context, a, b, maxDiff, maxRelDiff float64) bool {
	diff := math.Abs(a - b)
	return diff <= cmp.Or(maxDiff, 4*epsilon) || diff <= max(math.Abs(a), math.Abs(b))*cmp.Or(maxRelDiff, epsilon)
}

// log10 is exact for powers of ten, as C's is. With Go's, floor(log10(1000)) would be 2.
func log10(x float64) float64 {
	result := math.Log10(x)
	if whole := math.Round(result); math.Abs(whole) <= 308 && math.Pow10(int(whole)) == x {
		return whole
	}
	return result
}

func lgamma(x float64) float64 {
	result, _ := math.Lgamma(x)
	if math.IsInf(x, -1) {
		return math.Inf(1) // as in C
	}
	return result
}

func ilogb(x float64) int64 {
	if math.IsNaN(x) {
		return math.MinInt32
	}
	return int64(math.Ilogb(x))
}

// preferringNumbers makes a choice between two values ignore one that is no number, as C's does.
func preferringNumbers(choose func(x, y float64) float64) func(x, y float64) float64 {
	return func(x, y float64) float64 {
		switch {
		case math.IsNaN(x):
			return y
		case math.IsNaN(y):
			return x
		}
		return choose(x, y)
	}
}

func scale(_ vmod.Context, x float64, exponent int64) float64 {
	return math.Ldexp(x, int(min(max(exponent, -1<<16), 1<<16)))
}

func bessel(f func(int, float64) float64) func(vmod.Context, int64, float64) float64 {
	return func(ctx vmod.Context, order int64, x float64) float64 {
		if order < -maxOrder || order > maxOrder {
			ctx.Fail("math: the order of a Bessel function is %d, and may be at most %d", order, maxOrder)
			return 0
		}
		return f(int(order), x)
	}
}

// integer fails where C leaves the result open.
func integer(round func(float64) float64) func(vmod.Context, float64) int64 {
	return func(ctx vmod.Context, x float64) int64 {
		if !(math.Abs(x) < 1<<63) {
			ctx.Fail("math: %g does not fit an INT", x)
			return 0
		}
		return int64(round(x))
	}
}
