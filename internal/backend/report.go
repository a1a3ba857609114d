package backend

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"cached/internal/varnish/columns"
)

// Report is what backend.list shows about a backend or a director.
type Report struct {
	Name    string
	Type    string // "backend", "round-robin" and so on
	Admin   string
	Good    int // good probes, or healthy members
	Total   int
	Healthy bool // by probes or members, regardless of backend.set_health
	Changed time.Time

	// What -p adds. In the text, tabs separate columns of the table, and a
	// line with no tab stands outside it.
	DetailText string
	DetailJSON Object // nil leaves it out
}

// Report describes the backend and its probe.
func (b *Backend) Report() Report {
	r := Report{
		Name: b.config.Name, Type: "backend", Admin: b.AdminWord(b.prober != nil),
		Healthy: true, Changed: b.Touched(), DetailJSON: Object{},
	}
	p := b.prober
	if p == nil {
		return r
	}
	h := p.snapshot()
	r.Good, r.Total = h.good(p.Window), p.Window
	r.Healthy = !p.sick.Load()
	if h.changed.After(r.Changed) {
		r.Changed = h.changed
	}

	var text strings.Builder
	fmt.Fprintf(&text, "\n Current states  good: %2d threshold: %2d window: %2d\n", r.Good, p.Threshold, p.Window)
	fmt.Fprintf(&text, "  Average response time of good probes: %.6f\n", h.average)
	fmt.Fprintf(&text, "  Oldest %s Newest\n", strings.Repeat("=", MaxProbeWindow-len("Oldest  Newest")))
	for m, bitmap := range h.bitmaps {
		letter := string(probeEvents[m].letter)
		r.DetailJSON = append(r.DetailJSON, Literal("bits_"+letter, "%d", bitmap))
		if bitmap != 0 || probeEvent(m) == happy {
			row := strings.NewReplacer("0", "-", "1", letter).Replace(fmt.Sprintf("%064b", bitmap))
			fmt.Fprintf(&text, "  %s %s\n", row, probeEvents[m].label)
		}
	}
	r.DetailText = text.String()
	r.DetailJSON = append(r.DetailJSON,
		Literal("good", "%d", r.Good), Literal("threshold", "%d", p.Threshold), Literal("window", "%d", p.Window))
	return r
}

// FormatJSON returns the object that backend.list -j shows.
func FormatJSON(reports []Report, details bool) string {
	var all Object
	for _, r := range reports {
		members := Object{
			Text("type", r.Type),
			Text("admin_health", r.Admin),
			{key: "probe_message", literal: fmt.Sprintf("[%d, %d, %q]", r.Good, r.Total, HealthWord(r.Healthy))},
		}
		if details && r.DetailJSON != nil {
			members = append(members, Nested("probe_details", r.DetailJSON...))
		}
		members = append(members, Literal("last_change", "%.3f", float64(r.Changed.UnixMilli())/1000))
		all = append(all, Nested(r.Name, members...))
	}
	var out strings.Builder
	all.write(&out, "")
	return out.String()
}

// FormatTable returns the text that backend.list shows.
func FormatTable(reports []Report, details bool) string {
	rows := [][]string{{"Backend name", "Admin", "Probe", "Health", "Last change"}}
	for _, r := range reports {
		text := fmt.Sprintf("%s\t%s\t%d/%d\t%s\t%s", r.Name, r.Admin, r.Good, r.Total, HealthWord(r.Healthy), r.Changed.UTC().Format(http.TimeFormat))
		if details {
			text += r.DetailText
		}
		for line := range strings.SplitSeq(text, "\n") {
			rows = append(rows, strings.Split(line, "\t"))
		}
	}
	return columns.Format(rows)
}

// Object is a JSON object that keeps the order of its members.
type Object []Member

// Member is a JSON value with its key.
type Member struct {
	key, literal string
	nested       Object
}

// Text returns a member that is a string.
func Text(key, value string) Member { return Member{key: key, literal: quote(value)} }

// Literal returns a member that is a number or a boolean, formatted by verb.
func Literal[T int | uint64 | float64 | bool](key, verb string, value T) Member {
	return Member{key: key, literal: fmt.Sprintf(verb, value)}
}

// Nested returns a member that is an object.
func Nested(key string, members ...Member) Member { return Member{key: key, nested: members} }

func quote(s string) string {
	quoted, _ := json.Marshal(s) // Strings always marshal.
	return string(quoted)
}

func (o Object) write(out *strings.Builder, indent string) {
	out.WriteByte('{')
	for i, m := range o {
		if i > 0 {
			out.WriteByte(',')
		}
		out.WriteString("\n" + indent + "  " + quote(m.key) + ": " + m.literal)
		if m.literal == "" {
			m.nested.write(out, indent+"  ")
		}
	}
	if len(o) > 0 {
		out.WriteString("\n" + indent)
	}
	out.WriteByte('}')
}
