package param

import (
	"encoding/json"
	"strconv"
)

// aliases maps other spellings to the names in the table. Most are those of Varnish 2 to 6,
// which integrations and old command lines still use.
var aliases = map[string]string{
	"ban_dup":                    "ban_dups",
	"deprecated_dummy":           "debug",
	"pcre_match_limit":           "pcre2_match_limit",
	"pcre_match_limit_recursion": "pcre2_depth_limit",
	"sess_timeout":               "timeout_idle",
	"sess_workspace":             "workspace_client",
	"session_max":                "sess_max",
	"shm_reclen":                 "vsl_reclen",
	"shm_workspace":              "vsl_buffer",
	"thread_pool_workspace":      "workspace_backend",
	"vcl_dir":                    "vcl_path",
	"vmod_dir":                   "vmod_path",
}

// twins maps each parameter that stands for some bits of another to that other.
var twins = map[string]string{
	"esi_syntax":         "feature",
	"vcc_allow_inline_c": "vcc_feature",
	"vcc_err_unref":      "vcc_feature",
	"vcc_unsafe_path":    "vcc_feature",
}

// retiredRows are the parameters that Varnish dropped before 7.1, and that have no new name.
func retiredRows(v *Values) []definition {
	f := &v.Feature
	// The third bit made the ESI parser log its steps.
	esiBits := bitmap{&f.ESIDisableXMLCheck, &f.ESIIgnoreOtherElements, new(bool), &f.ESIRemoveBOM}
	inert := func(name string, v variable, unit, def, why string) definition {
		return definition{name, v, unit, def, bounds{}, retired | noEffect, why}
	}
	return []definition{
		{"esi_syntax", esiBits, "bitmap", "0", bounds{min: "0", max: "15"}, retired,
			"Varnish 3's form of three bits of feature: 1 is esi_disable_xml_check, 2 is esi_ignore_other_elements and 8 is esi_remove_bom."},
		inert("queue_max", count{new(int)}, "%", "100", noThreads),
		inert("saintmode_threshold", count{new(int)}, "objects", "10", "The module saintmode takes its threshold as an argument."),
		inert("session_linger", count{new(int)}, "ms", "50", noThreads),
		inert("thread_pool_add_threshold", count{new(int)}, "requests", "2", noThreads),
		inert("thread_pool_purge_delay", count{new(int)}, "ms", "1000", noThreads),
		inert("vsm_space", size{new(int)}, bytes, "1M", "Each shared-memory segment is a file of its own, which readers can keep open."),
	}
}

// bitmap is a number whose bits are switches, lowest first.
type bitmap []*bool

func (v bitmap) set(text string, b bounds) error {
	var n int
	if err := (count{&n}).set(text, b); err != nil {
		return err
	}
	for i, bit := range v {
		*bit = n&(1<<i) != 0
	}
	return nil
}

func (v bitmap) String() string {
	n := 0
	for i, bit := range v {
		if *bit {
			n |= 1 << i
		}
	}
	return strconv.Itoa(n)
}

func (v bitmap) json() json.RawMessage { return json.RawMessage(v.String()) }
