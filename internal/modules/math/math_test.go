package math_test

import (
	"testing"

	"cached/internal/test/vmodtest"
)

func TestFunctions(t *testing.T) {
	vmodtest.New(t, "math").Expect("", map[string]string{
		`math.pow(2, 10)`:                          "1024.000",
		`math.atan2(x = 0, y = 1)`:                 "1.571",
		`math.floor(math.log10(1000))`:             "3.000",
		`math.fmax(math.nan(""), 2)`:               "2.000",
		`math.fmod(-7, 4)`:                         "-3.000",
		`math.ldexp(3, 2)`:                         "12.000",
		`math.lrint(2.5) + " " + math.lround(2.5)`: "2 3",
		`math.isinf(math.log(0))`:                  "-1",
		`math.isnan(math.sqrt(-1))`:                "1",
		`math.islessgreater(math.nan(""), 1)`:      "0",
		`math.jn(2, 1)`:                            "0.115",
		`math.approx(0.1 + 0.2, 0.3)`:              "true",
		`math.approx(100, 101)`:                    "false",
		`math.approx(100, 101, maxRelDiff = 0.01)`: "true",
		`math.lround(math.constant(DBL_MAX))`:      "fail: math: 1.7976931348623157e+308 does not fit an INT",
		`math.yn(100001, 1)`:                       "fail: math: the order of a Bessel function is 100001, and may be at most 100000",

		`(math.fpclassify(math.constant(DBL_MIN) / 2) == math.fpclass(FP_SUBNORMAL))`: "true",
	})
}

func TestStrfromd(t *testing.T) {
	x := vmodtest.New(t, "math")
	for arguments, want := range map[string]string{
		`"%f", 1.5`:                    "1.500000",
		`"%.f%% off", 2.5`:             "2% off",
		`"%.2E", 1234`:                 "1.23E+03",
		`"%g", 100000`:                 "100000",
		`"%g", 1000000`:                "1e+06",
		`"%.3g", math.constant(M_PI)`:  "3.14",
		`"%g", 0.001 / 100`:            "1e-05",
		`"%g", 0`:                      "0",
		`"%a", 3`:                      "0x1.8p+1",
		`"%A", 1`:                      "0X1P+0",
		`"%F", math.log(0)`:            "-INF",
		`"%d", 1`:                      `fail: math.strfromd("%d", ...): Invalid format`,
		`"%f%s", 1`:                    `fail: math.strfromd("%f%s", ...): Invalid format`,
		`"%.99999999999999999999f", 1`: `fail: math.strfromd("%.99999999999999999999f", ...): Invalid format`,
		`req.http.Missing, 1`:          `fail: math.strfromd("", ...): Invalid format`,
	} {
		x.Expect("", map[string]string{"math.strfromd(" + arguments + ")": want})
	}
}
