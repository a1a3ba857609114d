package admin

import (
	"context"
	"regexp"
	"slices"
	"strings"

	"cached/ban"
	"cached/cache"
	"cached/cli"
	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/internal/observe/logview"
	"cached/internal/txn"
)

// A view is what a peer sees of the texts that may hold credentials. Only the scope admin sees them whole.
type view struct{ cli.Identity }

func viewOf(call *cli.Call) view { return view{call.Identity} }

func (v view) whole() bool { return v.Scope.Allows(cli.ScopeAdmin) }

func (v view) url(url string) string {
	if v.whole() {
		return url
	}
	return logview.MaskURL(url)
}

// ban takes the text of any invalidation.
func (v view) ban(text string) string {
	if v.whole() {
		return text
	}
	return logview.MaskBan(text)
}

func (v view) entry(e invalidate.Entry) invalidate.Entry {
	text := v.ban(e.Text)
	if cutShort := strings.HasSuffix(text, "..."); text != e.Text || cutShort && !v.whole() {
		// These quote parts of the whole text.
		e.Text, e.Warning, e.Rejected = text, "", choose(e.Rejected == "", "", "the reason is hidden")
	}
	return e
}

func (v view) variant(stored variant) variant {
	if v.whole() {
		return stored
	}
	for i, field := range stored.Vary {
		stored.Vary[i][1] = logview.MaskCopy(field[0], field[1])
	}
	for i, field := range stored.Headers {
		stored.Headers[i][1] = logview.MaskHeader(field[0], field[1])
	}
	return stored
}

// vclString matches from the first string in VCL to the last, or to the end if that was cut off.
var vclString = regexp.MustCompile(`(?s)\{?".*\.\.\.$|\{?".*"\}?`)

// citation leaves out VCL's strings, which may be the passwords that guard a purge.
func (v view) citation(c txn.Citation) txn.Citation {
	if !v.whole() && c.File != txn.BuiltinFile {
		c.Text, c.Condition.Text = vclString.ReplaceAllString(c.Text, `"..."`), vclString.ReplaceAllString(c.Condition.Text, `"..."`)
	}
	return c
}

// guessing reports whether the peer must be kept from spelling out a masked text with patterns.
// Whoever may invalidate could do that with the counts of bans in any case.
func (v view) guessing() bool { return !v.Scope.Allows(cli.ScopeInvalidate) }

// visit is [cache.Cache.Visit], without the objects of which expr tests a part that is masked.
func (v view) visit(ctx context.Context, e *engine.Engine, expr *ban.Expr, visit func(*cache.Object)) (undecided int64, err error) {
	if expr == nil || !v.guessing() {
		return e.Cache.Visit(ctx, expr, visit)
	}
	headers, testsURL := expr.ObjectHeaders(), slices.Contains(expr.Words(), "req.url")
	// The undecided cannot be sifted, so they are not counted.
	_, err = e.Cache.Visit(ctx, expr, func(o *cache.Object) {
		if testsURL && v.url(o.URL()) != o.URL() {
			return
		}
		for name, value := range o.Fields() {
			if slices.ContainsFunc(headers, func(tested string) bool { return strings.EqualFold(tested, name) }) && logview.MaskHeader(name, value) != value {
				return
			}
		}
		visit(o)
	})
	return 0, err
}

// maxSamples is how many URLs ban.test shows.
const maxSamples = 10

// preview is [invalidate.Invalidator.Test], as the peer may see it.
func (v view) preview(ctx context.Context, e *engine.Engine, op invalidate.Op) (cache.Preview, error) {
	p, err := e.Invalidator.Test(ctx, op)
	if err == nil && v.guessing() {
		expr, _ := op.ParseBan() // Test has parsed it.
		p = cache.Preview{Indexed: p.Indexed, Warnings: p.Warnings}
		_, err = v.visit(ctx, e, expr, func(o *cache.Object) {
			p.Objects, p.Bytes = p.Objects+1, p.Bytes+lengthOf(o)
			if len(p.Samples) < maxSamples && !slices.Contains(p.Samples, o.Host()+o.URL()) {
				p.Samples = append(p.Samples, o.Host()+o.URL())
			}
		})
		slices.Sort(p.Samples)
	}
	for i, sample := range p.Samples {
		p.Samples[i] = v.url(sample)
	}
	return p, err
}
