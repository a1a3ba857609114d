package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"time"

	"cached/internal/base/escape"
	"cached/internal/param"
	"cached/proto"
)

const errInterrupted userError = "Interrupted. The command may have run."

const truncationNote = "[response was truncated]\n"

const backslashHint = `Hint: the admin protocol decodes backslashes. Double them (\\.png$), or give the command as arguments after --literal.`

// Progress appears only once a wait is long enough to be noticed.
const (
	progressDelay = 500 * time.Millisecond
	progressTick  = 100 * time.Millisecond
)

// runner sends requests and prints their replies.
type runner struct {
	targets          targets
	servers          []*server // one for each node
	pass             bool      // print replies framed
	stopAtFailure    bool
	stdoutIsTerminal bool
	stderrIsTerminal bool
}

// several reports whether results are printed by node. With --all they always are, so
// that what a script reads does not depend on how many nodes are up.
func (r *runner) several() bool { return len(r.servers) > 1 || r.targets.all }

func (r *runner) disconnect() {
	for _, s := range r.servers {
		s.disconnect()
	}
}

// runArguments runs the text made of the command line's arguments. That is
// usually one line, but may hold a here-document or further commands.
func (r *runner) runArguments(text string) int {
	if strings.TrimSpace(text) == "" {
		fmt.Fprintln(os.Stderr, "The command is empty.")
		return exitFailed
	}
	return r.runAll(proto.NewReader(strings.NewReader(text+"\n")), false)
}

// runScript runs the commands of a script.
func (r *runner) runScript(script io.Reader) int {
	return r.runAll(proto.NewScriptReader(script), true)
}

func (r *runner) runAll(requests *proto.Reader, quitSucceeds bool) int {
	code, run := exitOK, r.runOnOne
	if r.several() {
		run = r.runOnAll
	}
	for {
		request, err := requests.Next()
		if errors.Is(err, io.EOF) {
			return code
		} else if err != nil {
			fmt.Fprintf(os.Stderr, "Command not sent: %v\n", err)
			return exitFailed
		}

		request, outcome, done := r.prepare(exitAsQuit(request))
		last := outcome == exitInterrupted
		if !done {
			outcome, last = run(request, quitSucceeds)
		}
		if r.stopAtFailure && request.Optional && outcome == exitFailed {
			outcome = exitOK
		}
		code = max(code, outcome)
		if last || r.stopAtFailure && outcome != exitOK {
			return code
		}
	}
}

// prepare does what a command needs on this side. If that is all of it, it reports done, with the exit code.
func (r *runner) prepare(request proto.Request) (_ proto.Request, code int, done bool) {
	switch {
	case request.Err != nil || request.Typo() != nil: // The daemon explains those.
	case request.Name() == "log" && !r.pass:
		return request, r.showLog(request), true
	case request.Name() == "vcl.deploy":
		optional := request.Optional
		request, code = r.prepareDeploy(request)
		request.Optional = optional
	}
	return request, code, code != exitOK
}

// takesFlags reports whether a command is used as a program of its own would be: with
// flags in any place, and with arguments that the user's shell has split.
func takesFlags(command string) bool {
	return slices.Contains([]string{"log", "cache.explain", "cache.top", "ban.log", "vcl.deploy"}, command)
}

// exitAsQuit turns "exit" into "quit", because Varnish knows only the latter.
func exitAsQuit(request proto.Request) proto.Request {
	if request.Quits() {
		return proto.Request{Line: "quit", Words: []string{"quit"}}
	}
	return request
}

// runOnOne runs a request and prints its reply. It returns the exit code that
// this earns, and whether no further request can follow.
func (r *runner) runOnOne(request proto.Request, quitSucceeds bool) (code int, last bool) {
	reply, err := r.await(request)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		if errors.Is(err, errInterrupted) {
			return exitInterrupted, true
		}
		return exitUnreachable, true
	}
	if err := r.print(reply); err != nil {
		fmt.Fprintf(os.Stderr, "Cannot print the reply: %v\n", err)
		return exitFailed, true
	}

	closed := reply.Status == proto.StatusClose
	if reply.Status.Succeeded() || closed && quitSucceeds && request.Name() == "quit" {
		return exitOK, closed
	}
	if !r.pass {
		fmt.Fprintf(os.Stderr, "Command failed with error code %d\n", reply.Status)
		hint(request)
	}
	return exitFailed, closed
}

// hint explains a request that was refused for a single backslash, as in a ban's regex.
func hint(request proto.Request) {
	if errors.Is(request.Err, proto.ErrBackslash) {
		fmt.Fprintln(os.Stderr, backslashHint)
	}
}

// await sends a request to the only server and waits for its reply, or for Ctrl-C.
func (r *runner) await(request proto.Request) (proto.Reply, error) {
	ctx, timeout, done := r.beginWait(request)
	defer done()
	reply, err := r.servers[0].send(ctx, request.String(), timeout)
	if err != nil && ctx.Err() != nil {
		err = errInterrupted
	}
	return reply, err
}

// beginWait returns a context that Ctrl-C ends, and how long the request's reply
// may take. A terminal shows the wait until done is called.
func (r *runner) beginWait(request proto.Request) (ctx context.Context, timeout time.Duration, done func()) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	timeout = r.servers[0].timeout
	timeout += min(requestedWait(request), forever-timeout)
	if !r.stderrIsTerminal {
		return ctx, timeout, stop
	}
	if takesLong(request.Name()) {
		timeout = forever // someone is watching, and has Ctrl-C
	}
	erase := showProgress(request.Name())
	return ctx, timeout, func() {
		erase()
		stop()
	}
}

// requestedWait returns how long a request tells the daemon to wait before it
// replies.
func requestedWait(request proto.Request) time.Duration {
	const defaultSyncTimeout = 10 * time.Second // the daemon's
	if request.Name() == "upgrade" {            // The daemon bounds each step, and the last takes as long as the cache is large.
		return forever
	}
	if request.Name() != "cluster.sync" {
		return 0
	}
	if len(request.Words) == 1 {
		return defaultSyncTimeout
	}
	wait, err := param.ParseDuration(request.Words[1])
	if err != nil {
		return 0 // the daemon refuses it at once
	}
	return wait
}

// takesLong reports whether a command's work grows with the cache or the VCL.
func takesLong(command string) bool {
	switch command {
	case "ban.now", "ban.soft", "ban.test", "tag.purge", "cache.show", "cache.list", "cache.top", "vcl.deploy", "vcl.load", "vcl.inline", "start", "stop", "vcl.reload":
		return true
	}
	return false
}

// showProgress keeps a spinner and a clock on the terminal's last line until
// the returned function is called, which erases them.
func showProgress(command string) (stop func()) {
	const spinner, eraseLine = `|/-\`, "\r\x1b[K"
	done, erased := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(erased)
		start := time.Now()
		for frame, pause := 0, progressDelay; ; frame, pause = frame+1, progressTick {
			select {
			case <-time.After(pause):
				fmt.Fprintf(os.Stderr, "%s%c %.20s: waiting %.1fs (Ctrl-C gives up)",
					eraseLine, spinner[frame%len(spinner)], escape.Line(command), time.Since(start).Seconds())
			case <-done:
				if frame > 0 {
					fmt.Fprint(os.Stderr, eraseLine)
				}
				return
			}
		}
	}()
	return func() {
		close(done)
		<-erased
	}
}

func (r *runner) print(reply proto.Reply) error {
	text := reply.Body + "\n"
	switch {
	case r.pass:
		text = reply.Header() + reply.Body
	case reply.Status == proto.StatusTruncated:
		text += truncationNote
	}
	return r.write(text)
}

func (r *runner) write(text string) error {
	if r.stdoutIsTerminal {
		text = escape.Lines(text) // Varnish's replies, and VCL sources, arrive unescaped
	}
	_, err := io.WriteString(os.Stdout, text)
	return err
}
