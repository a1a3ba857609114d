package vcl

import (
	_ "embed"
	"strings"

	"cached/internal/txn"
	"cached/internal/varnish/profile"
)

// builtinText has a line "@NAME" wherever a rule depends on the profile.
//
//go:embed builtin.vcl
var builtinText string

const (
	pipeUnknownMethods = `    # The opening of HTTP/2, on a connection that does not speak it.
    if (req.method == "PRI") {
        return (synth(405));
    }
    # Nothing is known about other methods, so the bytes are only relayed.
    return (pipe);
`
	refuseUnknownMethods = `    # What follows an unknown method need not be HTTP, so the connection ends.
    set req.http.Connection = "close";
    return (synth(501));
`
	requirePath = `    if (req.url ~ "^/" || req.method == "CONNECT") { return; }
    if (req.method != "OPTIONS" || req.url != "*") { return (synth(400)); }
`
	dropStrayContentRange = `    # With other statuses the header means nothing to HTTP.
    if (beresp.status != 206 && beresp.status != 416) { unset beresp.http.Content-Range; }
`
)

// Builtin returns the VCL that is appended to every program under a profile.
func Builtin(p profile.Profile) *Source {
	either := func(first bool, a, b string) string {
		if first {
			return a
		}
		return b
	}
	rules := strings.NewReplacer(
		"@unknown_method\n", either(p.RefusesUnknownMethods, refuseUnknownMethods, pipeUnknownMethods),
		"@url\n", either(p.RequiresPath, requirePath, ""),
		"@content_range\n", either(p.DropsStrayContentRange, dropStrayContentRange, ""),
	)
	return &Source{Name: txn.BuiltinFile, Text: rules.Replace(builtinText)}
}
