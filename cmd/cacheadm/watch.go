package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/term"
)

// Terminal control sequences.
const (
	enterScreen = "\x1b[?1049h\x1b[?25l" // alternate screen, no cursor
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	cursorHome  = "\x1b[H"
	eraseRight  = "\x1b[K"
	eraseBelow  = "\x1b[J"
)

// watch shows the daemon's counters until the user stops it: as a full screen on
// a terminal, and otherwise as a line per interval. It outlasts restarts of the
// daemon.
func watch(s *server, interval time.Duration) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()

	first, err := takeSample(ctx, s)
	if err != nil {
		fmt.Fprintf(os.Stderr, "Cannot watch: %v\n", err)
		return exitFailed
	}
	view := newDashboard(first)

	show := func(failure error) {
		if failure != nil {
			fmt.Fprintln(os.Stderr, failure)
		} else {
			fmt.Println(view.summary())
		}
	}
	if isTerminal(os.Stdout) {
		defer takeScreen(stop)()
		show = func(failure error) { draw(view, s.address, failure) }
		show(nil)
	}

	for ticks := time.Tick(interval); ; {
		select {
		case <-ticks:
		case <-ctx.Done():
			return exitOK
		}
		next, err := takeSample(ctx, s)
		if ctx.Err() != nil {
			return exitOK
		}
		if err == nil {
			view.add(next)
		}
		show(err)
	}
}

func takeSample(ctx context.Context, s *server) (sample, error) {
	items, err := query[map[string]struct{ Value float64 }](ctx, s, "stats -j")
	if err != nil {
		return sample{}, err
	}
	if len(items) == 0 {
		return sample{}, errors.New("the counters do not fit a reply: raise the parameter cli_limit")
	}
	taken := sample{at: time.Now(), counters: make(map[string]float64)}
	for name, counter := range items[0] {
		taken.counters[name] = counter.Value
	}
	return taken, nil
}

// takeScreen takes over the terminal until the returned function is called, and
// calls quit when the user presses q, Ctrl-C or Ctrl-D.
func takeScreen(quit func()) (restore func()) {
	fmt.Print(enterScreen)
	keyboard := int(os.Stdin.Fd())
	before, err := term.MakeRaw(keyboard)
	if err != nil {
		return func() { fmt.Print(leaveScreen) } // no keyboard, but signals work
	}
	go func() {
		defer quit()
		for keys := bufio.NewReader(os.Stdin); ; {
			if key, err := keys.ReadByte(); err != nil || strings.IndexByte("qQ\x03\x04", key) >= 0 {
				return
			}
		}
	}()
	return func() {
		_ = term.Restore(keyboard, before)
		fmt.Print(leaveScreen)
	}
}

// draw repaints the screen in place, which does not flicker as clearing it would.
func draw(view *dashboard, address string, failure error) {
	width, height, err := term.GetSize(int(os.Stdout.Fd()))
	if err != nil || width == 0 || height == 0 {
		width, height = 80, 24
	}
	width-- // a terminal may wrap when its last column is written

	footer := "q quits"
	if failure != nil {
		footer, _, _ = strings.Cut("No update: "+failure.Error(), "\n")
	}
	lines := append(view.lines(address, width), "", footer)
	lines = lines[:min(len(lines), height)]
	for i, line := range lines {
		lines[i] = fmt.Sprintf("%.*s%s", width, line, eraseRight)
	}
	fmt.Print(cursorHome + strings.Join(lines, "\r\n") + eraseBelow)
}

// maxPoints is how many past values a graph keeps: enough for a wide terminal.
const maxPoints = 400

// A sample is every counter at one moment, by its full name.
type sample struct {
	at       time.Time
	counters map[string]float64
}

// stores sums one counter over every store.
func (s sample) stores(counter string) (sum float64) {
	for name, value := range s.counters {
		if strings.HasPrefix(name, "SMA.") && strings.HasSuffix(name, "."+counter) {
			sum += value
		}
	}
	return sum
}

// A span is the time between two samples.
type span struct{ from, to sample }

// growth returns how much a counter rose. One that fell has been reset by a
// restart, and rose from zero.
func (s span) growth(name string) float64 {
	before, after := s.from.counters[name], s.to.counters[name]
	if after < before {
		return after
	}
	return after - before
}

// A metric is one row of the dashboard. Its value is NaN where it has none, as
// the hit rate has without traffic.
type metric struct {
	label   string
	value   func(span) float64
	format  func(float64) string
	ceiling float64 // the top of the graph; 0 fits it to the values
	points  []float64
}

func rate(counters ...string) func(span) float64 {
	return func(s span) float64 {
		var sum float64
		for _, name := range counters {
			sum += s.growth(name)
		}
		return sum / s.to.at.Sub(s.from.at).Seconds()
	}
}

func level(counter string) func(span) float64 {
	return func(s span) float64 { return s.to.counters[counter] }
}

// share is the percentage of all responses that some counters have counted.
func share(counters ...string) func(span) float64 {
	part, whole := rate(counters...), rate("MAIN.resp_hit", "MAIN.resp_miss", "MAIN.resp_pass", "MAIN.resp_pipe", "MAIN.resp_synth")
	return func(s span) float64 { return 100 * part(s) / whole(s) }
}

func memory(s span) float64 { return s.to.stores("g_bytes") }

// dashboard turns samples into figures and graphs.
type dashboard struct {
	latest  sample
	metrics []metric
}

func newDashboard(first sample) *dashboard {
	d := &dashboard{latest: first, metrics: []metric{
		{label: "hit rate", value: share("MAIN.resp_hit"), format: formatPercent, ceiling: 100},
		{label: "misses", value: share("MAIN.resp_miss"), format: formatPercent, ceiling: 100},
		{label: "passes", value: share("MAIN.resp_pass", "MAIN.resp_pipe"), format: formatPercent, ceiling: 100},
		{label: "errors", value: share("MAIN.resp_5xx"), format: formatPercent, ceiling: 100},
		{label: "requests/s", value: rate("MAIN.client_req"), format: formatCount},
		{label: "fetches/s", value: rate("MAIN.backend_req"), format: formatCount},
		{label: "memory", value: memory, format: formatBytes},
		{label: "objects", value: level("MAIN.n_object"), format: formatCount},
		{label: "evictions/s", value: rate("MAIN.n_lru_nuked"), format: formatCount},
		{label: "bans", value: level("MAIN.bans"), format: formatCount},
		{label: "new bans/s", value: rate("MAIN.bans_added"), format: formatCount},
		{label: "banned/s", value: rate("MAIN.bans_obj_killed", "MAIN.bans_lurker_obj_killed"), format: formatCount},
	}}
	d.add(first) // an empty span has levels, but no rates yet
	return d
}

func (d *dashboard) add(next sample) {
	for i := range d.metrics {
		m := &d.metrics[i]
		m.points = append(last(m.points, maxPoints-1), m.value(span{d.latest, next}))
	}
	d.latest = next
}

// lines returns a heading, then a row per metric with its graph fitted to width.
func (d *dashboard) lines(address string, width int) []string {
	heading := address + "   stopped"
	if _, started := d.latest.counters["SMA.Transient.g_bytes"]; started { // Stores exist only in a started cache.
		heading = fmt.Sprintf("%s   up %v", address, time.Duration(d.latest.counters["MAIN.uptime"])*time.Second)
	}
	if free := d.latest.stores("g_space"); free > 0 {
		heading += fmt.Sprintf("   %s free", formatBytes(free))
	}
	lines := []string{heading, ""}
	for _, m := range d.metrics {
		figure := fmt.Sprintf("%-11s %10s  ", m.label, m.current())
		lines = append(lines, figure+sparkline(last(m.points, max(width-len(figure), 0)), m.ceiling))
	}
	return lines
}

// summary returns the latest figures on one line.
func (d *dashboard) summary() string {
	parts := []string{d.latest.at.Format(time.TimeOnly)}
	for _, m := range d.metrics {
		parts = append(parts, m.label+" "+m.current())
	}
	return strings.Join(parts, "  ")
}

func (m *metric) current() string {
	if value := m.points[len(m.points)-1]; !math.IsNaN(value) {
		return m.format(value)
	}
	return "-"
}

func last(points []float64, n int) []float64 { return points[max(len(points)-n, 0):] }

// sparkline draws a bar per point, from zero up to ceiling or the highest point.
func sparkline(points []float64, ceiling float64) string {
	bars := []rune("▁▂▃▄▅▆▇█")
	for _, point := range points {
		if point > ceiling {
			ceiling = point
		}
	}
	var line strings.Builder
	for _, point := range points {
		switch {
		case point > 0 && !math.IsInf(point, 0):
			line.WriteRune(bars[int(math.Round(point/ceiling*float64(len(bars)-1)))])
		case point == 0:
			line.WriteRune(bars[0])
		default:
			line.WriteByte(' ')
		}
	}
	return line.String()
}

func formatPercent(value float64) string { return fmt.Sprintf("%.1f%%", value) }

func formatCount(value float64) string {
	if value < 10 && value != math.Trunc(value) {
		return fmt.Sprintf("%.1f", value)
	}
	return fmt.Sprintf("%.0f", value)
}

func formatBytes(value float64) string {
	if value < 1024 {
		return fmt.Sprintf("%.0f B", value)
	}
	prefixes := "KMGTPE"
	for value /= 1024; value >= 1024 && len(prefixes) > 1; value /= 1024 {
		prefixes = prefixes[1:]
	}
	return fmt.Sprintf("%.1f %ciB", value, prefixes[0])
}
