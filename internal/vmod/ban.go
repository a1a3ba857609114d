package vmod

import (
	"errors"
	"strings"

	"cached/ban"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
)

var (
	errNoBan  = errors.New("Null argument") //nolint:staticcheck // Varnish's text.
	errFailed = errors.New("the transaction has failed")
)

// Ban adds a ban, as ban() and std.ban() do. An expression that is not valid is
// logged and returned, and does not fail the transaction.
func Ban(ctx *txn.Context, text Str) error {
	if ctx.Failed() {
		return errFailed
	}
	expr, err := ban.ParseString(text.Text)
	if !text.IsSet {
		err = errNoBan
	}
	cache, by := ctx.Host.Cache(), ctx.Host.Source(ctx)
	if err != nil {
		ctx.Log.Printf(txlog.VCLError, "ban(): %v", err)
		cache.Reject("ban", strings.Clone(text.Text), err, by)
		ctx.RejectedBan = err
		return err
	}
	cache.Ban(expr, by)
	return nil
}
