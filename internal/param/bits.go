package param

import (
	"encoding/json"
	"slices"
	"strings"

	"cached/internal/observe/txlog"
	"cached/internal/varnish/profile"
)

// A bit is one switch within a parameter such as "feature".
type bit struct {
	name  string
	value *bool
	doc   string // empty if the bit has no effect
	// refused, if not nil, records that the bit was turned off by name, and not just by default.
	refused *bool
}

func ignoredBit(name string) bit { return bit{name: name, value: new(bool)} }

func featureBits(f *Feature) []bit {
	return []bit{
		{name: "http2", value: &f.HTTP2, refused: &f.HTTP2Refused,
			doc: "Accept HTTP/2 on listeners without TLS. Those with TLS offer it unless -http2 is given."},
		ignoredBit("short_panic"),
		ignoredBit("no_coredump"),
		ignoredBit("https_scheme"),
		{name: "http_date_postel", value: &f.HTTPDatePostel, doc: "Tolerate sloppy dates in Date, Expires and Last-Modified."},
		{name: "esi_ignore_https", value: &f.ESIIgnoreHTTPS, doc: "Fetch an ESI include of an https:// URL on another host like any other."},
		{name: "esi_disable_xml_check", value: &f.ESIDisableXMLCheck, doc: "Look for ESI in bodies that do not start with an angle bracket."},
		{name: "esi_ignore_other_elements", value: &f.ESIIgnoreOtherElements, doc: "Find ESI tags even inside other markup."},
		{name: "esi_remove_bom", value: &f.ESIRemoveBOM, doc: "Drop a byte order mark from the start of an ESI body."},
		{name: "esi_include_onerror", value: &f.ESIIncludeOnerror, doc: "Under the profiles 8.0 and 9.0, an ESI fragment fails unless its status is 200 or 204. No effect under 7.1."},
		ignoredBit("wait_silo"),
		{name: "validate_headers", value: &f.ValidateHeaders, doc: "Fail a request whose VCL sets a header to illegal bytes."},
		ignoredBit("busy_stats_rate"),
		{name: "trace", value: &f.Trace, doc: "Start each transaction with req.trace or bereq.trace on."},
		{name: "vcl_req_reset", value: &f.VCLReqReset, doc: "Stop running a request's VCL once its HTTP/2 client has given it up."},
	}
}

func standardsBits(s *Standards) []bit {
	return []bit{
		{name: "cache_status", value: &s.CacheStatus, doc: "Say in the response header Cache-Status how each request was handled (RFC 9211)."},
		{name: "cdn_cache_control", value: &s.CDNCacheControl, doc: "Obey CDN-Cache-Control in place of Cache-Control and Expires (RFC 9213)."},
		{name: "cache_groups", value: &s.CacheGroups, doc: "Ban the objects whose Cache-Groups the answer to an unsafe request names in Cache-Group-Invalidation (RFC 9875)."},
		{name: "unsafe_methods", value: &s.UnsafeMethods, doc: "Purge a URL, its Location and its Content-Location after a successful POST, PUT, DELETE or other unsafe request (RFC 9111)."},
	}
}

// vccBits are the switches that also have a parameter each, named with vcc_ in front.
func vccBits(v *Values) []bit {
	return []bit{
		{name: "err_unref", value: &v.VCCErrUnref, doc: "The same as vcc_err_unref."},
		{name: "allow_inline_c", value: &v.vccAllowInlineC},
		{name: "unsafe_path", value: &v.VCCUnsafePath, doc: "The same as vcc_unsafe_path."},
	}
}

func debugBits(d *Debug) []bit {
	return []bit{
		ignoredBit("req_state"),
		ignoredBit("workspace"),
		ignoredBit("waitinglist"),
		{name: "syncvsl", value: &d.SyncVSL, doc: "Write each log record at once instead of in a batch per transaction."},
		ignoredBit("hashedge"),
		ignoredBit("vclrel"),
		{name: "lurker", value: &d.Lurker, doc: "Show in ban.list whether each ban tests requests or objects."},
		ignoredBit("esi_chop"),
		{name: "flush_head", value: &d.FlushHead, doc: "Send the head of a response before its body is ready."},
		{name: "vtc_mode", value: &d.VTCMode, doc: "Set by varnishtest: publish the counters after each admin command, and keep shared memory after stop."},
		ignoredBit("witness"),
		ignoredBit("vsm_keep"),
		ignoredBit("slow_acceptor"),
		ignoredBit("h2_nocheck"),
		ignoredBit("vmod_so_keep"),
		ignoredBit("processors"),
		ignoredBit("protocol"),
		ignoredBit("vcl_keep"),
		ignoredBit("lck"),
		ignoredBit("cli_show_sensitive"),
	}
}

// bitsDefinition makes the row of a set of bits, whose description lists them.
func bitsDefinition(v *Values, name, def, summary string, bits []bit) definition {
	var doc strings.Builder
	doc.WriteString(summary + " Give +name to turn one on, -name to turn it off, all, none or default.\n")
	var ignored []string
	for _, b := range bits {
		if b.doc == "" {
			ignored = append(ignored, b.name)
		} else {
			doc.WriteString("\n- " + b.name + ": " + b.doc)
		}
	}
	if ignored != nil {
		doc.WriteString("\n\nAccepted, with no effect: " + strings.Join(ignored, ", ") + ".")
	}
	return definition{name: name, variable: bitSet{name, bits, &v.Profile}, def: def, doc: doc.String()}
}

// A relative variable is changed by a list, which starts from its current value.
type relative interface {
	// base returns the item of a list that starts afresh.
	base() string
}

// expandDefault replaces the item "default" in the list for a relative variable.
func (d *definition) expandDefault(list string) string {
	v, ok := d.variable.(relative)
	if !ok {
		return list
	}
	items := splitList(list)
	for i, item := range items {
		if item == "default" {
			items[i] = v.base() + "," + d.def
		}
	}
	return strings.Join(items, ",")
}

// bitSet is a parameter made of switches, changed by a list such as "+a,-b".
type bitSet struct {
	name    string
	bits    []bit
	profile *profile.Profile
}

func (bitSet) base() string { return "none" }

func (v bitSet) set(text string, _ bounds) error {
	signs := make([]byte, len(v.bits)) // '+', '-' or zero
	for i, b := range v.bits {
		signs[i] = b.sign()
	}
	for _, item := range splitList(text) {
		switch item {
		case "none":
			clear(signs)
			continue
		case "all":
			signs = slices.Repeat([]byte{'+'}, len(signs))
			continue
		}
		if item[0] != '+' && item[0] != '-' {
			return valueErrorf("Missing '+' or '-' (%s)", item)
		}
		i := slices.IndexFunc(v.bits, func(b bit) bool { return strings.EqualFold(b.name, item[1:]) })
		if i < 0 {
			return valueErrorf("Unknown %s bit (%s)", v.name, item)
		}
		signs[i] = item[0]
	}
	for i, b := range v.bits {
		*b.value = signs[i] == '+'
		if b.refused != nil {
			*b.refused = signs[i] == '-'
		}
	}
	return nil
}

// sign returns how the bit is written, or zero if it is left out.
func (b bit) sign() byte {
	switch {
	case *b.value:
		return '+'
	case b.refused != nil && *b.refused:
		return '-'
	}
	return 0
}

func (v bitSet) String() string {
	var items []string
	for _, b := range v.bits {
		if sign := b.sign(); sign != 0 {
			items = append(items, string(sign)+b.name)
		}
	}
	switch {
	case v.profile.BitsShowBase && !slices.ContainsFunc(v.bits, func(b bit) bool { return !*b.value }):
		return "all"
	case v.profile.BitsShowBase || items == nil:
		items = slices.Insert(items, 0, v.base())
	}
	return strings.Join(items, ",")
}

func (v bitSet) json() json.RawMessage { return quoteJSON(v.String()) }

// tagMask is the set of log tags that are left out.
type tagMask struct {
	value   *txlog.Mask
	profile *profile.Profile
}

func (tagMask) base() string { return "all" }

func (v tagMask) set(text string, _ bounds) error {
	next, err := v.value.Apply(text)
	if err == nil {
		*v.value = next
	}
	return err
}

func (v tagMask) String() string {
	hidden, all := v.value.Hidden(v.profile.Log)
	var items []string
	switch {
	case v.profile.BitsShowBase && all:
		return "none"
	case v.profile.BitsShowBase:
		items = append(items, v.base())
	case hidden == nil:
		return "(all enabled)"
	}
	for _, tag := range hidden {
		items = append(items, "-"+tag.String())
	}
	return strings.Join(items, ",")
}

func (v tagMask) json() json.RawMessage { return quoteJSON(v.String()) }
