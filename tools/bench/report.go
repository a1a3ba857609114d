package main

import (
	"cmp"
	"fmt"
	"image/color"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
)

const mib = 1 << 20

// table starts a Markdown table. Its rows are printed as they are measured.
func table(title string, columns ...string) {
	fmt.Printf("\n### %s\n\n", title)
	row(columns...)
	fmt.Println(strings.Repeat("|---", len(columns)) + "|")
}

func row(cells ...string) {
	fmt.Println("| " + strings.Join(cells, " | ") + " |")
}

// rowOverOurs prints times, and after each but the first how many times that one it is.
func rowOverOurs(name string, took []time.Duration) {
	cells := []string{name, duration(took[0])}
	for _, theirs := range took[1:] {
		cells = append(cells, duration(theirs)+", "+times(theirs, took[0]))
	}
	row(cells...)
}

func median[T cmp.Ordered](values []T) T { return percentile(values, 50) }

func percentile[T cmp.Ordered](values []T, p int) T {
	return slices.Sorted(slices.Values(values))[len(values)*p/100]
}

func percent(part, whole float64) string {
	return strconv.FormatFloat(100*part/whole, 'f', 2, 64) + "%"
}

// figure writes three significant digits, with commas between thousands.
func figure(v float64) string {
	if v < 100 {
		return strconv.FormatFloat(v, 'f', min(2-int(math.Floor(math.Log10(max(v, 0.01)))), 3), 64)
	}
	unit := math.Pow(10, math.Floor(math.Log10(v))-2)
	return count(int(math.Round(v/unit) * unit))
}

func count(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", count(n/1000), n%1000)
}

func mebibytes(bytes float64) string { return figure(bytes/mib) + " MiB" }

// duration writes d to three significant digits.
func duration(d time.Duration) string {
	switch {
	case d < time.Millisecond:
		return figure(micros(d)) + " µs"
	case d < time.Second:
		return figure(micros(d)/1000) + " ms"
	}
	return figure(d.Seconds()) + " s"
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

func times(a, b time.Duration) string { return figure(float64(a)/float64(b)) + "×" }

type curve struct {
	label   string
	product product
	points  plotter.XYs
}

var colours = map[kind]color.Color{
	kindCached:  color.RGBA{R: 0x1b, G: 0x7f, B: 0x5c, A: 0xff},
	kindVarnish: color.RGBA{R: 0xc2, G: 0x52, B: 0x1e, A: 0xff},
}

// plot writes curves on logarithmic axes, if plots were asked for.
func (b *bench) plot(file, title, x, y string, curves []curve) {
	if b.plots == "" {
		return
	}
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = title, x, y
	p.Legend.Top, p.Legend.Left = true, true
	drawn := map[kind]int{}
	for _, c := range curves {
		line, dots, err := plotter.NewLinePoints(c.points)
		check(err)
		line.Color, line.Width, line.Dashes = colours[c.product.kind], vg.Points(1.5), plotutil.Dashes(drawn[c.product.kind])
		dots.Color = line.Color
		drawn[c.product.kind]++
		p.Add(line, dots)
		p.Legend.Add(c.label, line)
	}
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, plot.TickerFunc(decades)
		axis.Min = math.Pow(10, math.Floor(math.Log10(axis.Min)))
		axis.Max = math.Pow(10, math.Ceil(math.Log10(axis.Max)))
	}
	check(p.Save(18*vg.Centimeter, 10*vg.Centimeter, filepath.Join(b.plots, file)))
}

func decades(low, high float64) (ticks []plot.Tick) {
	for v := low; v <= high; v *= 10 {
		ticks = append(ticks, plot.Tick{Value: v, Label: count(int(v))})
	}
	return ticks
}
