package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync"
	"time"

	"cached/internal/base/escape"
	"cached/internal/base/wake"
	"cached/internal/observe/logview"
	"cached/proto"
)

const (
	// logWait is how much longer than for another reply the daemon may take over log.read.
	logWait = 2 * time.Second
	// reconnectInterval is the pause before a lost node is tried again.
	reconnectInterval = time.Second
)

// A feed is the log of one node.
type feed struct {
	server *server
	// node names it in the output, if there are several.
	node    string
	open    string // the request that starts it
	batches chan []*logview.Group
	next    []*logview.Group
}

// showLog runs the command log on all nodes, until it ends or the user stops it.
func (r *runner) showLog(request proto.Request) (code int) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	follow := !slices.Contains(request.Words, "-d")
	shared := make(chan []*logview.Group)
	var feeds []*feed
	var reading sync.WaitGroup
	codes := make([]int, len(r.servers))
	for i, s := range r.servers {
		f := &feed{server: s, open: proto.Join(slices.Concat([]string{"log.open"}, request.Words[1:])...), batches: shared}
		if r.several() {
			f.node = s.address
		}
		if !follow {
			f.batches = make(chan []*logview.Group, 1)
		}
		feeds = append(feeds, f)
		reading.Go(func() {
			codes[i] = f.read(ctx, follow)
			if !follow {
				close(f.batches)
			}
		})
	}

	out := &logPrinter{out: bufio.NewWriter(os.Stdout), asJSON: slices.Contains(request.Words, "-j")}
	if follow {
		go func() {
			reading.Wait()
			close(shared)
		}()
		for batch := range shared {
			out.print(batch...)
			_ = out.out.Flush() // It fails again below.
		}
	} else {
		out.dump(request, feeds)
		reading.Wait()
	}
	if err := out.out.Flush(); err != nil {
		fmt.Fprintf(os.Stderr, "Cannot print the log: %v\n", err)
		return exitFailed
	}
	return slices.Max(codes)
}

// read sends the node's groups, and returns the exit code that it earns. Once it has
// followed a node, or if there are others, it outlasts the loss of that node.
func (f *feed) read(ctx context.Context, follow bool) int {
	for opened, lost := false, false; ; wake.Sleep(ctx, reconnectInterval) {
		reply, err := f.send(ctx, f.open)
		if err == nil && !reply.Status.Succeeded() {
			f.note("%s\nCommand failed with error code %d", strings.Replace(strings.TrimSpace(reply.Body), "log.open", "log", 1), reply.Status)
			return exitFailed
		}
		if err == nil {
			if lost {
				f.note("Following the log again. What was logged meanwhile is missing here.")
			}
			opened, lost = true, false
			err = f.relay(ctx)
		}
		switch {
		case err == nil, ctx.Err() != nil && follow:
			return exitOK
		case ctx.Err() != nil:
			return exitInterrupted
		case !lost:
			f.note("%v", err)
		}
		if lost = true; !follow || !opened && f.node == "" {
			return exitUnreachable
		}
	}
}

func (f *feed) send(ctx context.Context, request string) (proto.Reply, error) {
	return f.server.send(ctx, request, f.server.timeout+min(logWait, forever-f.server.timeout))
}

// relay returns nil at the end of the log.
func (f *feed) relay(ctx context.Context) error {
	for {
		reply, err := f.send(ctx, "log.read")
		switch {
		case err != nil:
			return err
		case reply.Status == proto.StatusCannot:
			return nil
		case !reply.Status.Succeeded():
			return fmt.Errorf("log.read failed with error code %d", reply.Status)
		}
		var batch []*logview.Group
		for line := range strings.Lines(reply.Body) {
			g := &logview.Group{Node: f.node}
			if err := json.Unmarshal([]byte(line), g); err != nil {
				f.note("A group was left out, because it is longer than the parameter cli_limit.")
			} else {
				batch = append(batch, g)
			}
		}
		f.batches <- batch
	}
}

func (f *feed) note(format string, args ...any) { noteOn(f.node, fmt.Sprintf(format, args...)) }

func noteOn(node, text string) {
	if node != "" {
		text = node + ": " + text
	}
	fmt.Fprintln(os.Stderr, escape.Lines(text))
}

// peek waits for the feed's next group, and returns nil at its end.
func (f *feed) peek() *logview.Group {
	for more := true; len(f.next) == 0 && more; {
		f.next, more = <-f.batches
	}
	if len(f.next) == 0 {
		return nil
	}
	return f.next[0]
}

// A logPrinter prints groups as text, or as one JSON object on each line.
type logPrinter struct {
	out    *bufio.Writer
	asJSON bool
	// separator comes before each object within an envelope.
	separator string
}

// dump merges the feeds by time. As JSON, that is one envelope, like any other reply.
func (p *logPrinter) dump(request proto.Request, feeds []*feed) {
	if p.asJSON {
		words, _ := json.Marshal(request.Words) // Texts always encode.
		fmt.Fprintf(p.out, "[ 2, %s, %.3f\n", words, float64(time.Now().UnixMilli())/1000)
		p.separator = ","
		defer fmt.Fprintln(p.out, "]")
	}
	for {
		var earliest *feed
		for _, f := range feeds {
			if g := f.peek(); g != nil && (earliest == nil || g.Time < earliest.next[0].Time) {
				earliest = f
			}
		}
		if earliest == nil {
			return
		}
		p.print(earliest.next[0])
		earliest.next = earliest.next[1:]
	}
}

func (p *logPrinter) print(groups ...*logview.Group) {
	for _, g := range groups {
		switch {
		case p.asJSON:
			line, _ := json.Marshal(g) // It was decoded from JSON.
			fmt.Fprintf(p.out, "%s%s\n", p.separator, line)
		case g.Lost > 0:
			_ = p.out.Flush() // The note belongs at this point of the output.
			noteOn(g.Node, fmt.Sprintf("Lost %d records, which the daemon overwrote before they were read.", g.Lost))
		default:
			fmt.Fprint(p.out, escape.Lines(g.String()))
		}
	}
}
