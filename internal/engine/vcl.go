package engine

import (
	"time"

	"cached/internal/backend"
	"cached/internal/base/escape"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/vcl"
)

// Init implements registry.Runtime.
func (e *Engine) Init(name string, program *vcl.Program) error {
	var initErr error
	if err := e.guard("vcl_init", func() { initErr = e.runInit(name, program) }); err != nil {
		return err
	}
	return initErr
}

func (e *Engine) runInit(name string, program *vcl.Program) (err error) {
	// Readers of Varnish's log know whose vcl_init they see by a vcl.load just
	// before it. Where no admin sent one, the record says what led to the load.
	file := program.Sources()[0].Name
	switch {
	case e.supervisor.Running() == nil:
		e.Log.Printf(0, txlog.CLI, "Rd vcl.load %q %s (implied by start)", name, escape.Line(file))
	case file == InlineSource:
		e.Log.Printf(0, txlog.CLI, "Rd vcl.load %q %s (implied by vcl.inline)", name, escape.Line(file))
	}
	task := e.newTask()
	err = program.Init(&task.Context, backend.Env{VCL: name, Params: e.Params, Stats: e.Stats, Log: e.Log, Pools: &e.supervisor.pools, OnPanic: e.ReportPanic})
	task.Log.Flush()
	e.commit(task, "vcl_init")
	if err == nil {
		e.Log.Printf(0, txlog.CLI, "Loaded %q as %q", file, name)
	}
	return err
}

// Fini implements registry.Runtime.
func (e *Engine) Fini(program *vcl.Program) {
	_ = e.guard("vcl_fini", func() { // It has been reported.
		task := e.newTask()
		defer task.Log.Flush()
		program.Fini(&task.Context)
		e.commit(task, "vcl_fini")
	})
}

// commit makes the invalidations of vcl_init or vcl_fini durable. Failing the
// subroutine for that would let a broken disk keep the cache from starting.
func (e *Engine) commit(task *txn.Task, sub string) {
	if err := task.Commit(); err != nil {
		e.Logger.Error("invalidations so far apply, but may not outlast a restart", "after", sub, "error", err)
	}
}

// newTask returns a task for vcl_init or vcl_fini. Its arena is
// never reset, so what vcl_init makes may point into it.
func (e *Engine) newTask() *txn.Task {
	task := new(txn.Task)
	task.Begin(e.Env, task, nil, time.Now())
	task.Log.Start(e.Env.Log, 0)
	return task
}

// InlineSource stands in for the file name of VCL that came with vcl.inline.
const InlineSource = "<vcl.inline>"
