package backend

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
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
	Addresses  Object // of a host name; nil leaves it out
	IPs        Object // the first address of each version of IP
}

// Report describes the backend, its probe and its addresses.
func (b *Backend) Report() Report {
	r := Report{
		Name: b.config.Name, Type: "backend", Admin: b.AdminWord(b.prober != nil || b.isUnresolved()),
		Healthy: b.seemsHealthy(), Changed: b.Touched(), DetailJSON: Object{},
	}
	if b.prober != nil {
		b.prober.report(&r)
	}
	r.IPs = b.firstIPs()
	if b.pool.address.IsName() || len(b.pool.addresses()) > 1 {
		b.reportAddresses(&r)
	}
	return r
}

func (b *Backend) firstIPs() (ips Object) {
	for _, a := range b.pool.addresses() {
		key := "ipv6"
		if a.Addr().Is4() {
			key = "ipv4"
		}
		if a.IsValid() && !slices.ContainsFunc(ips, func(m Member) bool { return m.key == key }) {
			ips = append(ips, Text(key, a.Addr().String()))
		}
	}
	return ips
}

// report fills in the history of the address that does best.
func (p *prober) report(r *Report) {
	p.mu.Lock()
	h, changed := p.lead().history, p.changed
	p.mu.Unlock()
	r.Good, r.Total = h.good(p.Window), p.Window
	if changed.After(r.Changed) {
		r.Changed = changed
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
}

// reportAddresses adds a line for each address. The lines are indented and have no
// tabs, as those of the probe are, so that they do not pass for rows of the table.
func (b *Backend) reportAddresses(r *Report) {
	text := cmp.Or(r.DetailText, "\n")
	r.Addresses = Object{}
	if b.isUnresolved() {
		text += "  No addresses: " + b.pool.address.Host + " does not resolve\n"
	}
	for _, a := range b.pool.addresses() {
		health, cause := "healthy", b.pool.faultOf(a)
		if cause != "" {
			health = "set aside"
		}
		var probes string
		var members Object
		if t, probed := b.prober.targetAt(a); probed {
			good := t.good(b.prober.Window)
			probes, members = fmt.Sprintf(" %d/%d", good, b.prober.Window), Object{Literal("good", "%d", good)}
			if t.sick {
				health, cause = "sick", t.message
			}
		}
		text += "  Address " + a.String() + probes + " " + health
		members = slices.Insert(members, 0, Text("health", health))
		if cause != "" {
			text += ": " + strings.ReplaceAll(cause, "\t", " ")
			members = append(members, Text("cause", cause))
		}
		text += "\n"
		r.Addresses = append(r.Addresses, Nested(a.String(), members...))
	}
	r.DetailText = text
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
		if details {
			members = append(members, r.IPs...)
		}
		if details && r.Addresses != nil {
			members = append(members, Nested("addresses", r.Addresses...))
		}
		members = append(members, Literal("last_change", "%.3f", float64(r.Changed.UnixMilli())/1000))
		all = append(all, Nested(r.Name, members...))
	}
	var out strings.Builder
	all.write(&out, "")
	return out.String()
}

// FormatTable returns the text that backend.list shows.
func FormatTable(reports []Report, details, tight bool) string {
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
	return columns.FormatAs(rows, tight)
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
