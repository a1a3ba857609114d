// Package bodyaccess is the VCL module that reads a request body which std.cache_req_body has
// kept. It has the interface of the module of that name in varnish-modules, and holds no state.
package bodyaccess

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"

	"cached/vmod"
)

// Module declares bodyaccess.
func Module() *vmod.Module {
	return &vmod.Module{Name: "bodyaccess", Functions: []vmod.Function{
		vmod.Func0("len_req_body", vmod.Int, length),
		vmod.Func1("rematch_req_body", vmod.Int, vmod.Regex.Param("re"), match),
		vmod.Proc0("hash_req_body", hash),
		vmod.Proc2("log_req_body", vmod.Text.Param("prefix").Default(""), vmod.Int.Param("length").Default(200), log),
	}}
}

// kept returns the body. If there is none to read, or the call is out of place, it logs
// that and returns nil.
func kept(ctx vmod.Context, allowed vmod.Subs, misplaced string) vmod.Body {
	switch body := ctx.RequestBody(); {
	case body == nil || body.Len() < 0:
		ctx.WriteLog(vmod.TagError, "Unbuffered req.body") // Log readers match this text.
	case !ctx.In(allowed):
		ctx.WriteLog(vmod.TagError, misplaced)
	default:
		return body
	}
	return nil
}

func length(ctx vmod.Context) int64 {
	if body := kept(ctx, vmod.SubRecv, "bodyaccess.len_req_body() works only in vcl_recv"); body != nil {
		return body.Len()
	}
	return -1
}

func match(ctx vmod.Context, pattern vmod.Regexp) int64 {
	body := kept(ctx, vmod.SubRecv, "bodyaccess.rematch_req_body() works only in vcl_recv")
	if body == nil {
		return -1
	}
	text, err := body.Text()
	matched := false
	if err == nil {
		matched, err = pattern.Match(text)
	}
	switch {
	case err != nil:
		// A mere -1 would let a body that is too hard to search past a filter that tests for 1.
		ctx.Fail("bodyaccess.rematch_req_body(): %v", err)
		return -1
	case matched:
		return 1
	}
	return 0
}

func hash(ctx vmod.Context) {
	body := kept(ctx, vmod.SubHash, "bodyaccess.hash_req_body() works only in vcl_hash")
	switch {
	case body != nil:
		digest := sha256.New()
		if _, err := body.WriteTo(digest); err != nil {
			ctx.Fail("bodyaccess.hash_req_body(): %v", err)
			return
		}
		ctx.AddToKey("body:" + hex.EncodeToString(digest.Sum(nil)))
	case ctx.In(vmod.SubHash) && ctx.RequestBody() != nil:
		// VCL says that the answer depends on a body that nobody has seen, so no other request may share it.
		ctx.AddToKey("unread body:" + rand.Text())
	}
}

func log(ctx vmod.Context, prefix string, length int64) {
	body := kept(ctx, vmod.ClientSubs, "")
	if body == nil || !ctx.Logs(vmod.TagDebug) {
		return
	}
	text, err := body.Text()
	if err != nil {
		ctx.WriteLog(vmod.TagError, "bodyaccess.log_req_body(): "+err.Error())
	}
	for text != "" {
		n := len(text)
		if length > 0 {
			n = int(min(length, int64(n)))
		}
		ctx.WriteLog(vmod.TagDebug, prefix+text[:n])
		text = text[n:]
	}
}
