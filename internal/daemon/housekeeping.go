package daemon

import (
	"time"

	"cached/internal/backend"
	"cached/internal/base/escape"
	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/internal/vcl"
)

// Init implements registry.Runtime.
func (c *child) Init(name string, program *vcl.Program) (err error) {
	d := c.daemon
	defer d.contain("vcl_init", &err)
	// Readers of Varnish's log know whose vcl_init they see by a vcl.load just
	// before it. Where no admin sent one, the record says what led to the load.
	file := program.Sources()[0].Name
	switch {
	case !d.running():
		d.log.Printf(0, txlog.CLI, "Rd vcl.load %q %s (implied by start)", name, escape.Line(file))
	case file == inlineSource:
		d.log.Printf(0, txlog.CLI, "Rd vcl.load %q %s (implied by vcl.inline)", name, escape.Line(file))
	}
	task := c.newTask()
	err = program.Init(&task.Context, backend.Env{VCL: name, Params: d.params, Stats: d.stats, Log: d.log, Pools: &d.pools, OnPanic: d.recordPanic})
	task.Log.Flush()
	c.commit(task, "vcl_init")
	if err == nil {
		d.log.Printf(0, txlog.CLI, "Loaded %q as %q", file, name)
	}
	return err
}

// Fini implements registry.Runtime.
func (c *child) Fini(program *vcl.Program) {
	defer c.daemon.contain("vcl_fini", new(error))
	task := c.newTask()
	defer task.Log.Flush()
	program.Fini(&task.Context)
	c.commit(task, "vcl_fini")
}

// commit makes the invalidations of vcl_init or vcl_fini durable. Failing the
// subroutine for that would let a broken disk keep the cache from starting.
func (c *child) commit(task *txn.Task, sub string) {
	if err := task.Commit(); err != nil {
		c.daemon.logger.Error("invalidations so far apply, but may not outlast a restart", "after", sub, "error", err)
	}
}

// newTask returns a task for vcl_init or vcl_fini. Its arena is
// never reset, so what vcl_init makes may point into it.
func (c *child) newTask() *txn.Task {
	task := new(txn.Task)
	task.Begin(c.env, task, nil, time.Now())
	task.Log.Start(c.env.Log, 0)
	return task
}
