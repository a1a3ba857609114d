package vcl

import (
	"cached/internal/txn"
	"cached/internal/vcl/check"
	"cached/vmod"
)

// passPublic is value.passTo for the types that modules see in another form than VCL does.
func passPublic(v value, dst any) {
	switch dst := dst.(type) {
	case *func(vmod.Context) vmod.Message:
		message := as[*txn.Message](v)
		*dst = func(ctx vmod.Context) vmod.Message { return txn.Of(ctx).ViewOf(message(txn.Of(ctx))) }
	case *func(vmod.Context) vmod.HeaderRef:
		place := as[txn.HeaderRef](v)
		*dst = func(ctx vmod.Context) vmod.HeaderRef {
			ref := place(txn.Of(ctx))
			return vmod.HeaderRef{Message: txn.Of(ctx).View(ref.Owner), Name: ref.Name}
		}
	default:
		v.passTo(dst)
	}
}

func headerResult(call func(vmod.Context) vmod.HeaderRef) expr[txn.HeaderRef] {
	return func(ctx *txn.Context) txn.HeaderRef { return ctx.RefOf(call(ctx)) }
}

// subroutine compiles a subroutine for a module to call. An action that it returns cannot
// unwind the module, and so waits for the end of the statement.
func (c *compiler) subroutine(sub *check.Sub) value {
	run := c.sub(sub)
	c.passesSub = true
	return always[vmod.Subroutine](func(ctx vmod.Context) {
		if tx := txn.Of(ctx); tx.Pending == txn.Continue && !tx.Failed() {
			tx.Pending = run(tx)
		}
	})
}

// stmtThatMayPassSub is c.stmt, which adds the test for a pending action only where one can arise.
func (c *compiler) stmtThatMayPassSub(s check.Stmt) statement {
	outer := c.passesSub
	c.passesSub = false
	run := c.stmt(s)
	passes := c.passesSub
	c.passesSub = outer
	if !passes {
		return run
	}
	return func(ctx *txn.Context) txn.Action {
		action := run(ctx)
		if ctx.Pending != txn.Continue {
			action, ctx.Pending = ctx.Pending, txn.Continue
		}
		return action
	}
}
