package vmod_test

import (
	"strconv"
	"sync/atomic"

	"cached/cmd/cached/run"
	"cached/vmod"
)

// greet is a module with a function, state of a transaction, and a class:
//
//	import greet;
//
//	sub vcl_init { new visits = greet.counter(start = 100); }
//	sub vcl_recv { set req.http.Greeting = greet.hello(req.http.Name); }
//	sub vcl_deliver { set resp.http.Visit = visits.next() + " " + greet.summary(); }
func greet() *vmod.Module {
	var greetings vmod.Slot[int64]

	hello := func(ctx vmod.Context, who string) string {
		if who == "" {
			ctx.Fail("greet.hello(): the name is empty")
			return ""
		}
		*greetings.Get(ctx)++
		return ctx.Text(append(append(ctx.Buffer(), "hello, "...), who...))
	}
	summary := func(ctx vmod.Context) string {
		count := *greetings.Get(ctx)
		return ctx.Text(strconv.AppendInt(append(ctx.Buffer(), "greetings="...), count, 10))
	}

	return &vmod.Module{
		Name: "greet",
		Functions: []vmod.Function{
			vmod.Func1("hello", vmod.Text, vmod.Text.Param("who").Default("world"), hello),
			vmod.Func0("summary", vmod.Text, summary).Only(vmod.SubDeliver | vmod.SubSynth),
		},
		Classes: []vmod.Class{vmod.NewClass[counter](
			vmod.Func1("counter", vmod.Object[counter](), vmod.Int.Param("start").Default(0), newCounter),
			vmod.Func1("next", vmod.Int, vmod.Self[counter](), next),
		)},
	}
}

// A counter is shared by all the transactions of its VCL.
type counter struct{ value atomic.Int64 }

func newCounter(_ vmod.Context, start int64) *counter {
	c := new(counter)
	c.value.Store(start)
	return c
}

func next(_ vmod.Context, c *counter) int64 { return c.value.Add(1) }

func Example() {
	run.Main(greet)
}
