package profile

import (
	"maps"
	"slices"
	"strings"
)

// Requests is what differs between releases in VCL and in the handling of a request.
type Requests struct {
	// IntegerXIDs makes req.xid, bereq.xid and sess.xid INT, and not STRING.
	IntegerXIDs bool
	// ProtectsFraming refuses a VCL that sets or unsets Content-Length or Transfer-Encoding.
	ProtectsFraming bool
	// RefusesMisplacedCalls refuses a VCL that calls a module where the call could only fail.
	RefusesMisplacedCalls bool
	// GlobsNeedPath refuses "include +glob" with a pattern that starts with neither "/" nor "./".
	GlobsNeedPath bool
	// FoldsACLs makes +fold the default.
	FoldsACLs bool
	// TimeoutsReadAsDefaults makes a bereq timeout that is not set read as its parameter, and not as 0s.
	TimeoutsReadAsDefaults bool
	// TracesOnDemand leaves VCL_trace to req.trace and bereq.trace. Without it, vsl_mask alone switches it on.
	TracesOnDemand bool

	// RefusesUnknownMethods has the built-in VCL answer them with 501, and not pipe them.
	RefusesUnknownMethods bool
	// RequiresPath has the built-in VCL answer 400 if req.url does not start with a slash.
	RequiresPath bool
	// DropsStrayContentRange has the built-in VCL remove Content-Range unless the status is 206 or 416.
	DropsStrayContentRange bool

	// AppendsVia names the server's identity in Via, after any earlier hops, and in requests too.
	AppendsVia bool
	// RangesWithoutLength answers a closed range with 206 before the body's length is known,
	// and any range of an empty body with 200.
	RangesWithoutLength bool
	// OnerrorChecksStatus makes a fragment fail, under esi_include_onerror, unless its status is 200 or 204.
	OnerrorChecksStatus bool
	// AnswersBrokenUploads gives 400 to a request whose body stops short or is too large to cache, and not only to a malformed one.
	AnswersBrokenUploads bool
	// ClosesOnOverflow gives no answer to a request past http_req_size while http_req_overflow_status is 0.
	ClosesOnOverflow bool
	// AnnouncesEmptyBodies sends "Content-Length: 0" with a bodiless request whose method usually has a body.
	AnnouncesEmptyBodies bool

	// LogsESIDepth ends the Begin and Link records of an include with its depth.
	LogsESIDepth bool
	// LogsShortCloseReasons gives reasons in BackendClose as SessClose does.
	LogsShortCloseReasons bool
	// LogsReuse adds a reused connection's age and count of uses to BackendOpen.
	LogsReuse bool
	// LogsPipeTimeouts ends a pipe that ran out of time with RX_TIMEOUT, and not TX_PIPE.
	LogsPipeTimeouts bool
	// LogsRemovals tells expiry from other removals, in ExpKill records and in n_expired.
	LogsRemovals bool
	// LogsRefusedClients gives a request that cannot be parsed a ReqStart record.
	LogsRefusedClients bool
	// StampsAfterBeresp logs a backend's head before the timestamp Beresp, and not after it.
	StampsAfterBeresp bool
	// StampsOnlyDeliveries omits the timestamp Process if vcl_deliver leads elsewhere.
	StampsOnlyDeliveries bool
	// UnprobedIsHappy sets every bit in the counter happy of a backend without a probe.
	UnprobedIsHappy bool

	// Wording maps pieces of 7.1's log records and compiler messages to the release's own.
	Wording map[string]string
}

// Reword returns a text of 7.1 as the release words it.
func (r *Requests) Reword(text string) string {
	for _, old := range slices.Sorted(maps.Keys(r.Wording)) {
		text = strings.Replace(text, old, r.Wording[old], 1)
	}
	return text
}

func requests80() Requests {
	return Requests{
		IntegerXIDs: true, ProtectsFraming: true, FoldsACLs: true, TimeoutsReadAsDefaults: true, TracesOnDemand: true,
		RefusesMisplacedCalls: true, RefusesUnknownMethods: true, DropsStrayContentRange: true,
		GlobsNeedPath: true, ClosesOnOverflow: true,
		AppendsVia: true, RangesWithoutLength: true, OnerrorChecksStatus: true, AnswersBrokenUploads: true,
		LogsESIDepth: true, LogsShortCloseReasons: true, LogsPipeTimeouts: true, LogsRemovals: true,
		LogsRefusedClients: true, StampsAfterBeresp: true, StampsOnlyDeliveries: true, UnprobedIsHappy: true,
		Wording: map[string]string{
			"HTC eof (-1)":                      "HTC eof (Unexpected end of input)",
			"ERR after ":                        "ERR: after ",
			"WARN after ":                       "WARN: after ",
			"No ESI processing, ":               "WARN: No ESI processing, ",
			"ESI depth limit reach ":            "ESI depth limit reached ",
			"EXP_expire ":                       "EXP_Inspect ",
			"regsub: Regexp matching returned ": "regsub: Regexp matching failed: ",
			"Must be an absolute path:":         "Must be a valid path or abstract socket:",
			"can not be used in expression":     "cannot be used in expression",
			"can not be used in vcl_init":       "cannot be used in vcl_init",
			"can not be greater than window":    "cannot be greater than window",
		},
	}
}

func requests90() Requests {
	r := requests80()
	r.RequiresPath, r.AnnouncesEmptyBodies, r.LogsReuse = true, true, true
	return r
}
