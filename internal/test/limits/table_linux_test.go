package limits

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"go/constant"
	"go/token"
	"go/types"
	"maps"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"cached/internal/test/e2e"
)

// A row is one limit as the manual states it.
type row struct {
	name      string // without the targets of links
	value     int    // in bytes, nanoseconds, per cent or things; 0 for none
	parameter string
	// What follows when it is passed.
	status  string
	texts   []string
	counter string
}

var (
	link        = regexp.MustCompile(`\[(.*?)\]\(.*?\)`)
	figure      = regexp.MustCompile(`^([\d,]+) ?(|bytes|KiB|MiB|ms|s|% .*)$`)
	statusFirst = regexp.MustCompile(`^(\d{3}|Closed)\b`)
	quoted      = regexp.MustCompile("(Counted in )?`(.*?)`")

	units = map[string]int{"KiB": kib, "MiB": mib, "ms": int(time.Millisecond), "s": int(time.Second)}
)

func readTable(t *testing.T) (rows []row) {
	manual, err := os.ReadFile("docs/limits.md")
	if err != nil {
		t.Fatal(err)
	}
	_, table, _ := strings.Cut(link.ReplaceAllString(string(manual), "$1"), "|---|\n")
	for line := range strings.Lines(table) {
		if !strings.HasPrefix(line, "|") || strings.HasPrefix(line, "| **") {
			continue
		}
		cells := strings.Split(line, "|")
		for i := range cells {
			cells[i] = strings.TrimSpace(cells[i])
		}
		r := row{name: cells[1], parameter: strings.Trim(cells[3], "`"), status: statusFirst.FindString(cells[4])}
		if parts := figure.FindStringSubmatch(cells[2]); parts != nil {
			r.value, _ = strconv.Atoi(strings.ReplaceAll(parts[1], ",", ""))
			r.value *= cmp.Or(units[parts[2]], 1)
		} else if cells[2] != "None" {
			t.Fatalf("%s: cannot read the value %q", r.name, cells[2])
		}
		for _, parts := range quoted.FindAllStringSubmatch(cells[4], -1) {
			if parts[1] == "" {
				r.texts = append(r.texts, parts[2])
			} else {
				r.counter = parts[2]
			}
		}
		rows = append(rows, r)
	}
	return rows
}

// A probe tests one row. It has one of try, pass and constant.
type probe struct {
	// try brings input of size n. It returns "" if that is accepted, and else the
	// refusal, which starts with the status if there is one.
	try func(s *site, n int) string
	// slack is how far below the limit try starts, if it cannot count exactly.
	slack int
	// far is a further size for try, at which a daemon that took all of the input
	// before refusing it would pass its caps.
	far int
	// lowered is what to set the parameter to, if its default is out of reach.
	lowered int

	// pass is for a limit with no sharp edge. It goes past it and returns the
	// refusal. Where there is none, it brings a great deal and returns "".
	pass func(s *site, limit int) string

	// constant is for a limit that takes too long to reach.
	constant func(*testing.T) int

	args   []string
	vcl    string
	memory int // if the usual cap is too low
}

func TestTable(t *testing.T) {
	probes := map[string]probe{}
	for _, group := range []map[string]probe{clientProbes, http2Probes, backendProbes, esiProbes, banProbes, adminProbes, regexProbes, loadProbes, runProbes, logProbes} {
		maps.Copy(probes, group)
	}
	for _, r := range readTable(t) {
		p, ok := probes[r.name]
		if !ok {
			t.Errorf("no probe for the row %q", r.name)
			continue
		}
		delete(probes, r.name)
		t.Run(r.name, func(t *testing.T) {
			t.Parallel()
			p.check(t, r)
		})
	}
	for name := range probes {
		t.Errorf("no row for the probe %q", name)
	}
}

func (p probe) check(t *testing.T, r row) {
	if p.constant != nil {
		if value := p.constant(t); value != r.value {
			t.Errorf("the table says %d, the code %d", r.value, value)
		}
		return
	}
	s := newSite(t, p.args...)
	s.maxMemory = max(s.maxMemory, p.memory)
	if p.vcl != "" {
		s.use(p.vcl)
	}
	limit := r.value
	if r.parameter != "" {
		if value := s.parameter(r.parameter); value != limit {
			t.Errorf("the table says %d, but %s is %d", limit, r.parameter, value)
		}
		if p.lowered > 0 {
			limit = p.lowered
			s.do(fmt.Sprint("param.set ", r.parameter, " ", limit))
		}
	}
	switch {
	case p.try != nil:
		s.accepted(p.try(s, limit-p.slack))
		s.refused(r, p.try(s, limit+1))
		if p.far > 0 {
			s.refused(r, p.try(s, p.far))
		}
	case limit == 0:
		s.accepted(p.pass(s, limit))
	default:
		s.refused(r, p.pass(s, limit))
	}
}

// refused checks a refusal against what the row says of it.
func (s *site) refused(r row, refusal string) {
	s.Helper()
	if refusal == "" || !strings.HasPrefix(refusal, r.status) {
		s.Fatalf("past the limit, the refusal is %.500q; the table says %q", refusal, r.status)
	}
	// A transaction is logged and counted after its response is sent.
	for _, text := range r.texts {
		if !strings.Contains(refusal, text) {
			s.Logf("the refusal is %.500q", refusal)
			s.awaitLog(text)
		}
	}
	s.must(e2e.Eventually(func() error {
		if r.status != "" && r.status != "201" && !strings.Contains(refusal+s.daemon.Log(), r.parameter) {
			return errors.New("neither the refusal nor the daemon's log names " + r.parameter)
		}
		if r.counter != "" && s.counter(r.counter) == 0 {
			return errors.New(r.counter + " is still 0")
		}
		return nil
	}))
}

func (s *site) parameter(name string) int {
	// The version, the command and a time come before the parameter.
	var envelope [4]json.RawMessage
	s.must(json.Unmarshal([]byte(s.do("param.show -j "+name)), &envelope))
	var shown struct{ Value int }
	s.must(json.Unmarshal(envelope[3], &shown))
	return shown.Value
}

// exported is the probe of a constant that can be imported.
func exported[N int | time.Duration](value N) probe {
	return probe{constant: func(*testing.T) int { return int(value) }}
}

// declared is the probe of a constant that cannot, and is made of literals.
func declared(file, name string) probe {
	return probe{constant: func(t *testing.T) int {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		declaration := regexp.MustCompile(`\b` + name + ` += (.*)`).FindSubmatch(source)
		if declaration == nil {
			t.Fatalf("%s does not declare %s", file, name)
		}
		result, err := types.Eval(token.NewFileSet(), nil, token.NoPos, strings.NewReplacer("time.Second", "1000000000", "time.Minute", "60000000000").Replace(string(declaration[1])))
		if err != nil {
			t.Fatal(err)
		}
		value, _ := constant.Int64Val(result.Value)
		return int(value)
	}}
}

// unless returns a refusal for a limit that has no status, unless all went well.
func unless(ok bool, refusal string) string {
	if ok {
		return ""
	}
	return refusal
}
