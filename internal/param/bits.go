package param

import (
	"encoding/json"
	"slices"
	"strings"

	"cached/internal/txlog"
)

// A bit is one switch within a parameter such as "feature".
type bit struct {
	name  string
	value *bool
	doc   string // empty if the bit has no effect
}

func ignoredBit(name string) bit { return bit{name: name, value: new(bool)} }

func featureBits(f *Feature) []bit {
	return []bit{
		{"http2", &f.HTTP2, "Accept HTTP/2 on listeners without TLS."},
		ignoredBit("short_panic"),
		ignoredBit("no_coredump"),
		{"https_scheme", &f.HTTPSScheme, "Take the host from a request line that has a whole https:// URL."},
		{"http_date_postel", &f.HTTPDatePostel, "Tolerate sloppy dates in Date, Expires and Last-Modified."},
		{"esi_ignore_https", &f.ESIIgnoreHTTPS, "Fetch an ESI include of an https:// URL like any other."},
		{"esi_disable_xml_check", &f.ESIDisableXMLCheck, "Look for ESI in bodies that do not start with an angle bracket."},
		{"esi_ignore_other_elements", &f.ESIIgnoreOtherElements, "Find ESI tags even inside other markup."},
		{"esi_remove_bom", &f.ESIRemoveBOM, "Drop a byte order mark from the start of an ESI body."},
		{"esi_include_onerror", &f.ESIIncludeOnError, `End the page at a failed include, unless it has onerror="continue".`},
		ignoredBit("wait_silo"),
		{"validate_headers", &f.ValidateHeaders, "Fail a request whose VCL sets a header to illegal bytes."},
		ignoredBit("busy_stats_rate"),
	}
}

func debugBits(d *Debug) []bit {
	return []bit{
		ignoredBit("req_state"),
		ignoredBit("workspace"),
		ignoredBit("waitinglist"),
		{"syncvsl", &d.SyncVSL, "Write each log record at once instead of in a batch per transaction."},
		ignoredBit("hashedge"),
		ignoredBit("vclrel"),
		{"lurker", &d.Lurker, "Show in ban.list whether each ban tests requests or objects."},
		ignoredBit("esi_chop"),
		{"flush_head", &d.FlushHead, "Send the head of a response before its body is ready."},
		{"vtc_mode", &d.VTCMode, "Set by varnishtest: publish the counters after each admin command, and keep shared memory after stop."},
		ignoredBit("witness"),
		ignoredBit("vsm_keep"),
		ignoredBit("slow_acceptor"),
		ignoredBit("h2_nocheck"),
		ignoredBit("vmod_so_keep"),
		ignoredBit("processors"),
		ignoredBit("protocol"),
		ignoredBit("vcl_keep"),
		ignoredBit("lck"),
	}
}

// bitsDefinition makes the row of a set of bits, whose description lists them.
func bitsDefinition(name, def, summary string, bits []bit) definition {
	var doc strings.Builder
	doc.WriteString(summary + " Give +name to turn one on, -name to turn it off, none or default.\n")
	var ignored []string
	for _, b := range bits {
		if b.doc == "" {
			ignored = append(ignored, b.name)
		} else {
			doc.WriteString("\n- " + b.name + ": " + b.doc)
		}
	}
	doc.WriteString("\n\nAccepted, with no effect: " + strings.Join(ignored, ", ") + ".")
	return definition{name: name, variable: bitSet{name, def, bits}, def: def, doc: doc.String()}
}

// bitSet is a parameter made of switches, changed by a list such as "+a,-b".
type bitSet struct {
	name, def string
	bits      []bit
}

func (v bitSet) set(text string, _ bounds) error {
	next := make([]bool, len(v.bits))
	switch text {
	case "default":
		text = v.def
	case "none":
	default:
		for i, b := range v.bits {
			next[i] = *b.value
		}
	}
	if text == "none" {
		text = ""
	}
	for _, item := range splitList(text) {
		if item[0] != '+' && item[0] != '-' {
			return refusef("Missing '+' or '-' (%s)", item)
		}
		i := slices.IndexFunc(v.bits, func(b bit) bool { return strings.EqualFold(b.name, item[1:]) })
		if i < 0 {
			return refusef("Unknown %s bit (%s)", v.name, item)
		}
		next[i] = item[0] == '+'
	}
	for i, b := range v.bits {
		*b.value = next[i]
	}
	return nil
}

func (v bitSet) String() string {
	var on []string
	for _, b := range v.bits {
		if *b.value {
			on = append(on, "+"+b.name)
		}
	}
	if on == nil {
		return "none"
	}
	return strings.Join(on, ",")
}

func (v bitSet) json() json.RawMessage { return quoteJSON(v.String()) }

// tagMask is the set of log tags that are left out.
type tagMask struct{ value *txlog.Mask }

func (v tagMask) set(text string, _ bounds) error {
	next, err := v.value.Apply(text)
	if err == nil {
		*v.value = next
	}
	return err
}

func (v tagMask) String() string        { return v.value.String() }
func (v tagMask) json() json.RawMessage { return quoteJSON(v.String()) }
