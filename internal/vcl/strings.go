package vcl

import (
	"slices"
	"strings"

	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/internal/vcl/syntax"
	"cached/vmod"
)

// maxJoined is how many parts one step of a concatenation holds on the stack.
const maxJoined = 16

// text compiles a STRING for a place where unset is as good as empty.
func (c *compiler) text(e check.Expr) expr[string] {
	if text, ok := literal(e); ok {
		return always(text)
	}
	switch e := e.(type) {
	case *check.Concat:
		return join(c.texts(e.Parts))
	case *check.Header:
		if ref := e.Header; !ref.IsStored() {
			return func(ctx *txn.Context) string { return ref.Message(ctx).Header.Value(ref.Name) }
		}
	}
	return compileAs[string](c, e)
}

func (c *compiler) texts(exprs []check.Expr) []expr[string] {
	texts := make([]expr[string], len(exprs))
	for i, e := range exprs {
		texts[i] = c.text(e)
	}
	return texts
}

// literal returns the value of a string made of nothing but literals.
func literal(e check.Expr) (string, bool) {
	if text, ok := e.(*check.Const[string]); ok {
		return text.Value, true
	}
	joined, ok := e.(*check.Concat)
	if !ok {
		return "", false
	}
	var all strings.Builder
	for _, part := range joined.Parts {
		text, ok := part.(*check.Const[string])
		if !ok {
			return "", false
		}
		all.WriteString(text.Value)
	}
	return all.String(), true
}

// parts compiles a STRING for a place that sees each part of a concatenation.
func (c *compiler) parts(e check.Expr) []expr[vmod.Str] {
	joined, ok := e.(*check.Concat)
	if _, constant := literal(e); !ok || constant {
		return []expr[vmod.Str]{compileAs[vmod.Str](c, e)}
	}
	parts := make([]expr[vmod.Str], len(joined.Parts))
	for i, part := range joined.Parts {
		parts[i] = compileAs[vmod.Str](c, part)
	}
	return parts
}

func join(parts []expr[string]) expr[string] {
	if len(parts) == 1 {
		return parts[0]
	}
	if len(parts) > maxJoined {
		var groups []expr[string]
		for group := range slices.Chunk(parts, maxJoined) {
			groups = append(groups, join(group))
		}
		return join(groups)
	}
	return func(ctx *txn.Context) string {
		// All parts come first, because any of them may use the arena.
		var values [maxJoined]string
		size := 0
		for i, part := range parts {
			values[i] = part(ctx)
			size += len(values[i])
		}
		if !fits(ctx, size) {
			return ""
		}
		return ctx.Arena.Concat(values[:len(parts)]...)
	}
}

// fits fails unless a string of that size may be made.
func fits(ctx vmod.Context, size int) bool {
	if size > vmod.MaxStringBytes {
		ctx.Fail("Workspace overflow: a string is longer than %d bytes", vmod.MaxStringBytes)
	}
	return size <= vmod.MaxStringBytes
}

// anySet is the truth of a string: an empty one is true, an unset one false.
func anySet(parts []expr[vmod.Str]) expr[bool] {
	if len(parts) == 1 {
		only := parts[0]
		return func(ctx *txn.Context) bool { return only(ctx).IsSet }
	}
	return func(ctx *txn.Context) bool {
		found := false
		for _, part := range parts {
			found = part(ctx).IsSet || found
		}
		return found
	}
}

func isConcatenation(e check.Expr) bool {
	_, joined := e.(*check.Concat)
	_, constant := literal(e)
	return joined && !constant
}

// compareStrings follows Varnish. An unset string, on either side, makes the left
// one the greater, so it equals nothing, not even another unset one. But once
// either side is a concatenation, unset is the same as empty on both.
func (c *compiler) compareStrings(e *check.Compare) expr[bool] {
	if isConcatenation(e.X) || isConcatenation(e.Y) {
		return order(e.Op, c.text(e.X), c.text(e.Y))
	}
	if want, ok := literal(e.Y); ok && want != "" && (e.Op == syntax.Equal || e.Op == syntax.NotEqual) {
		x, equal := c.text(e.X), e.Op == syntax.Equal
		return func(ctx *txn.Context) bool { return (x(ctx) == want) == equal }
	}
	x, y := compileAs[vmod.Str](c, e.X), compileAs[vmod.Str](c, e.Y)
	return order(e.Op, func(ctx *txn.Context) int64 {
		if a, b := x(ctx), y(ctx); a.IsSet && b.IsSet {
			return int64(strings.Compare(a.Text, b.Text))
		}
		return 1
	}, always[int64](0))
}

func (c *compiler) matchPattern(e *check.Match) expr[bool] {
	subject := c.text(e.X)
	if fixed, ok := e.Pattern.(*check.Const[vmod.Regexp]); ok {
		return func(ctx *txn.Context) bool { return matches(ctx, fixed.Value, subject(ctx)) }
	}
	pattern := compileAs[vmod.Regexp](c, e.Pattern)
	return func(ctx *txn.Context) bool { return matches(ctx, pattern(ctx), subject(ctx)) }
}

func matches(ctx *txn.Context, pattern vmod.Regexp, subject string) bool {
	matched, err := pattern.Match(subject)
	if err != nil {
		ctx.Fail("Regexp matching failed: %v", err)
	}
	return matched && err == nil
}

func (c *compiler) regsub(e *check.Regsub) expr[string] {
	subject, pattern, template := c.text(e.Subject), compileAs[vmod.Regexp](c, e.Pattern), c.text(e.Template)
	return func(ctx *txn.Context) string {
		subject, pattern, template := subject(ctx), pattern(ctx), template(ctx)
		result, matched, err := pattern.AppendReplace(ctx.Arena.Begin(), subject, template, e.All)
		if err != nil {
			ctx.Fail("%s%v", ctx.Params.Profile.Reword("regsub: Regexp matching returned "), err)
		}
		fitting := fits(ctx, len(result))
		if !matched || !fitting {
			return subject
		}
		return ctx.Arena.End(result)
	}
}
