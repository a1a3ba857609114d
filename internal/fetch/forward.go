package fetch

import (
	"fmt"
	"net/http"
	"slices"

	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/wire/header"
	"cached/internal/wire/http1"
	"cached/vmod"
)

// maxHops bounds the requests of one attempt, whatever a module would follow.
const maxHops = 64

// forward chooses the backend and has the exchange with it. If a director on the way is a
// vmod.Forwarder, that may change the request and ask for further ones.
func (f *fetch) forward() bool {
	if !f.resolve(&f.Context) {
		return false
	}
	forwarder := f.Route.Forwarder()
	if forwarder == nil {
		return f.exchange()
	}
	// VCL, Vary and a retry go by the request that VCL made.
	var bereq http1.Head
	dropBody := f.DropBody
	f.Bereq.Save(&bereq)
	defer func() {
		f.Bereq.Restore(&bereq)
		f.DropBody = dropBody
	}()

	hop, ok := f.firstHop(&f.Context, forwarder)
	for ok && f.exchange() {
		hop.Sent, hop.Status, hop.Location = hop.Sent+1, f.Beresp.Status, f.Beresp.Header.Value("Location")
		if !isRedirect(hop.Status) || hop.Location == "" || hop.Sent == maxHops || f.isPersonal() {
			return true
		}
		send, err := forwarder.Forward(&f.Context, hop)
		if err == nil && (!send || f.bodyConsumed && !hop.NoBody) {
			return true // An upload is sent only once, so it is for the client to repeat.
		}
		f.dropRedirect()
		hop.Omit = append(hop.Omit, "If-Modified-Since", "If-None-Match") // They may be of what an earlier redirect led to.
		ok = f.applyHop(&f.Context, forwarder, hop, err)
	}
	return false
}

func isRedirect(status int) bool {
	switch status {
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		return true
	}
	return false
}

// isPersonal reports whether a redirect is for its own client. What it leads to would be
// stored for all, and its cookie lost.
func (f *fetch) isPersonal() bool {
	fields, _ := governing(f.Beresp.Header, f.Params)
	for vary := range fields.Values("Vary") {
		if !header.EqualFold(vary, "Accept-Encoding") {
			return true
		}
	}
	return fields.Has("Set-Cookie") || slices.ContainsFunc([]string{"private", "no-store", "no-cache"}, func(key string) bool {
		_, found := fields.Directive("Cache-Control", key)
		return found
	})
}

func (f *fetch) firstHop(ctx *txn.Context, forwarder vmod.Forwarder) (*vmod.Hop, bool) {
	hop := &vmod.Hop{To: f.Origin, Method: f.Bereq.Method, URL: f.Bereq.URL, Host: f.Bereq.Header.Value("Host"), NoBody: f.DropBody}
	_, err := forwarder.Forward(ctx, hop)
	return hop, f.applyHop(ctx, forwarder, hop, err)
}

// dropRedirect logs a response that VCL will not see, and makes room for the next.
func (f *fetch) dropRedirect() {
	f.Beresp.LogAll()
	if err := f.frameResponse(); err != nil {
		f.disconnect(txn.CloseBadBody)
	}
	f.dropResponse()
	f.Beresp.Start(f.Log, txlog.FamilyBeresp)
}

// applyHop turns bereq into the request that a forwarder has asked for, unless it has failed with err.
func (f *fetch) applyHop(ctx *txn.Context, forwarder vmod.Forwarder, hop *vmod.Hop, err error) bool {
	if err == nil && (!header.IsToken(hop.Method) || !txn.IsWord(hop.URL) || hop.Host != "" && !txn.IsWord(hop.Host)) {
		err = fmt.Errorf("%q %q on %q is no valid request", hop.Method, hop.URL, hop.Host)
	}
	if err != nil {
		f.logError("Director " + forwarder.Name() + ": " + err.Error())
		return false
	}
	if hop.To != vmod.Director(f.Origin) {
		f.Origin = f.Route.Extend(ctx, hop.To)
		if f.Origin == nil {
			f.logError("Director " + forwarder.Name() + " returned no backend")
			return false
		}
	}
	if hop.Method != f.Bereq.Method {
		f.Bereq.SetMethod(hop.Method)
	}
	if hop.URL != f.Bereq.URL {
		f.Bereq.SetURL(hop.URL)
	}
	for _, name := range hop.Omit {
		f.Bereq.UnsetHeader(name)
	}
	if hop.Host != "" {
		f.Bereq.ForceHeader("Host", hop.Host)
	}
	f.DropBody = f.DropBody || hop.NoBody
	return true
}

// forwardOnce applies the first hop alone, for a pipe.
func (f *fetch) forwardOnce(ctx *txn.Context) (ok bool) {
	if forwarder := f.Route.Forwarder(); forwarder != nil {
		_, ok = f.firstHop(ctx, forwarder)
		return ok
	}
	return true
}
