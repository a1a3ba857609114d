package param

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"cached/internal/observe/txlog"
	"cached/internal/varnish/profile"
)

func tableAs(t *testing.T, name string) *Table {
	t.Helper()
	p, err := profile.Named(name)
	if err != nil {
		t.Fatal(err)
	}
	return NewTableAs(p)
}

func TestValuesUnderEachProfile(t *testing.T) {
	for _, c := range []struct{ profile, changes, name, want string }{
		{"7.1", "", "feature", "+validate_headers"},
		{"8.0", "", "feature", "none,+validate_headers,+vcl_req_reset"},
		{"9.0", "feature=none feature=default,+http2", "feature", "none,+http2,+https_scheme,+validate_headers,+vcl_req_reset"},
		{"7.1", "feature=none,+trace", "feature", "+trace"},
		{"8.0", "debug=all", "debug", "all"},
		{"8.0", "debug=+lurker debug=none", "debug", "none"},
		{"7.1", "vsl_mask=all", "vsl_mask", "(all enabled)"},
		{"8.0", "vsl_mask=all,-Begin,-TLS", "vsl_mask", "all,-Begin"},
		{"9.0", "vsl_mask=all,-Begin,-TLS", "vsl_mask", "all,-TLS,-Begin"},
		{"9.0", "vsl_mask=none", "vsl_mask", "none"},
		{"9.0", "", "cli_banner_version", "9.0.2"},
		{"7.1", "vcc_feature=-err_unref", "vcc_err_unref", "off"},
		{"7.1", "vcc_allow_inline_c=on", "vcc_feature", "+err_unref,+allow_inline_c,+unsafe_path"},
		{"8.0", "vcc_unsafe_path=off", "vcc_unsafe_path", "none,+err_unref"},
		{"7.1", "pipe_timeout=never", "pipe_timeout", "never"},
		{"7.1", "backend_wait_timeout=2m", "backend_wait_timeout", "120.000"},
		{"7.1", "http_req_overflow_status=414 http_req_overflow_status=0", "http_req_overflow_status", "0"},
		{"7.1", "esi_syntax=0x3", "feature", "+esi_disable_xml_check,+esi_ignore_other_elements,+validate_headers"},
		{"7.1", "feature=+esi_ignore_other_elements", "esi_syntax", "2"},
		{"7.1", "sess_timeout=7", "timeout_idle", "7.000"},
	} {
		table := tableAs(t, c.profile)
		for change := range strings.FieldsSeq(c.changes) {
			name, value, _ := strings.Cut(change, "=")
			if err := table.Set(name, value); err != nil {
				t.Fatal(err)
			}
		}
		successor := tableAs(t, c.profile)
		if err := successor.Replay(table.Changes()); err != nil {
			t.Fatal(err)
		}
		for _, table := range []*Table{table, successor} {
			if info, err := table.Describe(c.name); err != nil || info.text != c.want {
				t.Errorf("as %s after %q, %s is %q (%v), want %q", c.profile, c.changes, c.name, info.text, err, c.want)
			}
		}
	}
}

func TestEveryProfileStartsAtItsDefaults(t *testing.T) {
	for _, p := range profile.All() {
		table := NewTableAs(p)
		for name := range p.Defaults {
			if _, err := table.Describe(name); err != nil {
				t.Errorf("as %s: %v", p.Name, err)
			}
		}
		for _, info := range table.All() {
			if err := table.Reset(info.Name); err != nil {
				t.Fatal(err)
			}
			if after, _ := table.Describe(info.Name); info.Changed() || after.Changed() {
				t.Errorf("as %s, %s is %q and then %q, and its default %q", p.Name, info.Name, info.text, after.text, info.Default)
			}
		}
	}
}

func TestTagsThatToolsLackStayHidden(t *testing.T) {
	table := tableAs(t, "7.1")
	if err := table.Set("vsl_mask", "all"); err != nil {
		t.Fatal(err)
	}
	hidden, _ := table.Values().VSLMask.Hidden(txlog.Format90())
	if !slices.Equal(hidden, []txlog.Tag{txlog.BackendSSL, txlog.TLS, txlog.ReqTarget}) {
		t.Errorf("%v are hidden", hidden)
	}
}

func TestProtectionCoversEveryNameOfASwitch(t *testing.T) {
	for protect, change := range map[string][2]string{
		"vcc_unsafe_path": {"vcc_feature", "all"}, "vcc_feature": {"vcc_unsafe_path", "on"}, "feature": {"esi_syntax", "1"}, "vcl_path": {"vcl_dir", "/"},
	} {
		table := NewTable()
		if err := table.Protect(protect); err != nil {
			t.Fatal(err)
		}
		if _, refused := errors.AsType[*ProtectedError](table.Set(change[0], change[1])); !refused {
			t.Errorf("%s can be set although %s is protected", change[0], protect)
		}
	}
}

func TestNewKindsRefuseBadValues(t *testing.T) {
	for name, value := range map[string]string{"default_ttl": "never", "http_req_overflow_status": "200", "esi_syntax": "16", "feature": "all,some"} {
		if err := NewTable().Set(name, value); err == nil {
			t.Errorf("%s takes %s", name, value)
		}
	}
}
