package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"unicode/utf8"

	"cached/cli"
	"cached/internal/base/arena"
	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/internal/listen"
	"cached/internal/observe/top"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
)

func (h *handlers) explainCommands() []cli.Command {
	return []cli.Command{{
		Name: "cache.explain", Scope: cli.ScopeRead, Syntax: "cache.explain [-j] [-X <method>] [-H <header>]... [--client <address>] <url>", MinArgs: 1, MaxArgs: 1, JSONVersion: 2,
		Flags: []string{"-j"}, Options: []string{"-X", "-H", "--client"}, NeedsEngine: true, Untraced: true,
		Summary: "Say what a request would get, and why.",
		Doc: "The request goes through the active VCL as a dry run, up to where it would be fetched or sent. That changes nothing and asks no origin, even for a PURGE. " +
			"The reply has the line of VCL that decides, why the last response was not stored, and the invalidation that last removed it. " +
			"The request seems to come from the admin client's own address, unless --client gives another.",
		Run: h.onEngine(cacheExplain),
	}, {
		Name: "cache.top", Scope: cli.ScopeRead, Syntax: "cache.top [-j] passes|misses|errors|tags|size [<count>]", MaxArgs: 2, JSONVersion: 2,
		Flags: []string{"-j"}, NeedsEngine: true, LongReply: true,
		Summary: "Show the heaviest URLs and reasons of the last minutes.",
		Doc: fmt.Sprintf("passes and misses also name the cookies and query parameters that cost hits, without their values. tags shows which invalidations have cost the origin most time. "+
			"These go back %.0f minutes. size shows the largest objects that are stored now. Each table has %d rows unless a count is given.", top.Window.Minutes(), defaultTop),
		Run: h.onEngine(cacheTop),
	}}
}

// A question is the request that cache.explain is asked about.
type question struct {
	head http1.Head
	peer listen.Peer
	// assumed says what was not given, and what stands in for it.
	assumed []string
}

func cacheExplain(ctx context.Context, e *engine.Engine, call *cli.Call) error {
	q := new(question)
	secure, err := q.readHead(e, call)
	if err == nil {
		err = q.choosePeer(e, call, secure)
	}
	if err != nil {
		return err
	}
	call.Echo = []string{"cache.explain", "-j", call.Args[0]} // without the headers, which may be credentials
	explanation, err := e.Explain(ctx, &q.head, &q.peer)
	if err != nil {
		return cli.ErrNotRunning
	}
	if slices.ContainsFunc(explanation.Invalidations, isBan) { // Its count would tell what ban.test keeps back.
		if err := call.Identity.Require("explaining a request that bans", cli.ScopeInvalidate); err != nil {
			return err
		}
	}
	a := newAnswer(e, q, explanation, viewOf(call))
	call.Item(a)
	a.print(call)
	return nil
}

func isBan(e invalidate.Entry) bool {
	return e.Kind == invalidate.Ban || e.Kind == invalidate.BanNow || e.Kind == invalidate.BanSoft
}

// readHead has the request parsed as a client's is, so that VCL sees the same.
func (q *question) readHead(e *engine.Engine, call *cli.Call) (secure bool, err error) {
	target, _, _ := strings.Cut(call.Args[0], "#")
	if scheme, rest, found := strings.Cut(target, "://"); found && !strings.ContainsAny(scheme, "/?") {
		secure, target = strings.EqualFold(scheme, "https"), rest
		if !secure && !strings.EqualFold(scheme, "http") {
			return false, badArgument("The scheme must be http or https, not %q", scheme)
		}
	}
	at := strings.IndexAny(target+"/", "/?")
	host, path := target[:at], "/"+strings.TrimPrefix(target[at:], "/")
	if encoded := encodeAsBrowser(path); encoded != path {
		path, q.assumed = encoded, append(q.assumed, "The URL is percent-encoded, as a browser would send it.")
	}

	lines := []string{call.Value("-X", http.MethodGet) + " " + path + " HTTP/1.1"}
	for _, line := range call.Values("-H") {
		if name, _, found := strings.Cut(line, ":"); !found || !header.IsToken(name) {
			return false, badArgument("-H takes a whole header in one word, as in -H \"Cookie: name=value\"")
		}
		lines = append(lines, line)
	}
	if !slices.ContainsFunc(lines, func(line string) bool { return strings.HasPrefix(strings.ToLower(line), "host:") }) {
		if host == "" {
			host = cmp.Or(e.Cache.LikelyHost(path), "localhost")
			q.assumed = append(q.assumed, "The URL has no host, so "+host+" is assumed.")
		}
		lines = slices.Insert(lines, 1, "Host: "+host)
	}
	if slices.ContainsFunc(lines, func(line string) bool { return strings.ContainsAny(line, "\r\n") }) || strings.Count(lines[0], " ") != 2 {
		return false, badArgument("A request has no line break, and its method and URL have no space. Write a space in a URL as %%20")
	}

	var reader http1.Reader
	reader.Reset(strings.NewReader(strings.Join(lines, "\r\n") + "\r\n\r\n"))
	params := e.Params.Values()
	_, err = reader.ReadRequest(&q.head, new(arena.Arena), http1.Limits{HeadBytes: params.HTTPReqSize, LineBytes: params.HTTPReqHdrLen, Fields: params.HTTPMaxHdr})
	if err == nil {
		_, err = http1.RequestFraming(&q.head)
	}
	if err == nil {
		err = http1.ToOriginForm(&q.head)
	}
	if bad, ok := errors.AsType[*http1.Error](err); ok {
		return false, badArgument("That request would be refused with %d before VCL sees it: %v", bad.Status, bad)
	}
	return secure, err
}

// encodeAsBrowser percent-encodes the bytes of a URL that are not ASCII.
func encodeAsBrowser(url string) string {
	var encoded []byte
	for _, c := range []byte(url) {
		if c < utf8.RuneSelf {
			encoded = append(encoded, c)
		} else {
			encoded = fmt.Appendf(encoded, "%%%02X", c)
		}
	}
	return string(encoded)
}

// choosePeer has the request arrive at the first listener that suits its scheme.
func (q *question) choosePeer(e *engine.Engine, call *cli.Call, secure bool) error {
	client := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	if admin, err := netip.ParseAddrPort(call.Peer); err == nil {
		client = admin.Addr().Unmap()
	}
	client, err := netip.ParseAddr(call.Value("--client", client.String()))
	if err != nil {
		return badArgument("--client takes an IP address: %v", err)
	}
	var proxied bool
	q.peer, proxied = e.Visitor(&q.head, client, secure)
	if proxied {
		q.assumed = append(q.assumed, "No listener speaks TLS, so a proxy that sends X-Forwarded-Proto: https is assumed.")
	}
	return nil
}
