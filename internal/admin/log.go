package admin

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"cached/cli"
	"cached/internal/observe/logview"
	"cached/internal/observe/txlog"
	"cached/internal/param"
	"cached/memory"
	"cached/proto"
)

const (
	// maxLogReaders bounds the connections that read the log at once.
	maxLogReaders = 8
	// logWait is how long a reply waits for records, or searches them. It is well below the
	// time that clients wait for a reply.
	logWait = time.Second
	// logPage is the size at which log.read replies.
	logPage = 256 << 10
)

func (h *handlers) logCommands() []cli.Command {
	const syntax = " [-j] [-d] [-g <grouping>] [-q <query>] [-i <tags>] [-x <tags>] [--credentials]"
	flags, options := []string{"-j", "-d", "--credentials"}, []string{"-g", "-q", "-i", "-x"}
	return []cli.Command{{
		Name: "log", Scope: cli.ScopeRead, Syntax: "log" + syntax, Flags: flags, Options: options, JSONVersion: 2, Untraced: true,
		Summary: "Show the transaction log: each request with its fetches.",
		Doc: "-d shows what is kept, with the failed transactions that the log itself has lost. Without it cacheadm follows the log until Ctrl-C, and other clients get one second of it. " +
			"-q takes a query in the language of varnishlog, as in \"RespStatus == 503\". The grouping is request, session, vxid or raw. " +
			"-i shows only those tags, and -x leaves them out. The values of cookies and other credentials are masked, unless --credentials is given, which needs the scope admin.",
		Run: h.showLog,
	}, {
		Name: "log.open", Scope: cli.ScopeRead, Syntax: "log.open" + syntax, Flags: flags, Options: options, JSONVersion: 2, Untraced: true, Hidden: true,
		Summary: "Start to read the log on this connection, with the flags of log.",
		Run: func(_ context.Context, call *cli.Call) error {
			_, err := h.openLog(call)
			return err
		},
	}, {
		Name: "log.read", Scope: cli.ScopeRead, Syntax: "log.read", Untraced: true, Hidden: true,
		Summary: "Return the next groups since log.open, as one JSON object on each line.",
		Doc:     "It waits for up to a second. The status is 300 once there is no more to come.",
		Run:     readLog,
	}, {
		Name: "log.close", Scope: cli.ScopeRead, Syntax: "log.close", Untraced: true, Hidden: true,
		Summary: "Stop reading the log on this connection.",
		Run: func(_ context.Context, call *cli.Call) error {
			call.Keep(nil)
			return nil
		},
	}}
}

// A logReader is what a connection keeps between log.open and log.close.
type logReader struct {
	*logview.Reader
	close func()
	// unsent is a group that did not fit in the last reply.
	unsent []byte
}

func (r *logReader) Close() error {
	r.close()
	return nil
}

func logOptions(call *cli.Call) (o logview.Options, err error) {
	o.Follow, o.Credentials = !call.Has("-d"), call.Has("--credentials")
	o.NoCommands = !viewOf(call).whole()
	if o.Credentials {
		if err := call.Identity.Require("--credentials", cli.ScopeAdmin); err != nil {
			return o, err
		}
	}
	o.Grouping, err = logview.ParseGrouping(call.Value("-g", string(logview.ByRequest)))
	if err != nil {
		return o, badArgument("-g: %v", err)
	}
	if call.Has("-q") {
		o.Query, err = logview.ParseQuery(strings.Join(call.Values("-q"), "\n"))
		if err != nil {
			return o, badArgument("The query is not valid: %v", err)
		}
	}
	included, err := tagsOf(call, "-i")
	if err != nil {
		return o, err
	}
	o.Hidden, err = tagsOf(call, "-x")
	if included != nil {
		all, _ := txlog.TagsMatching("*") // A star is always valid.
		o.Hidden = append(o.Hidden, slices.DeleteFunc(all, func(tag txlog.Tag) bool { return slices.Contains(included, tag) })...)
	}
	return o, err
}

func tagsOf(call *cli.Call, option string) (tags []txlog.Tag, err error) {
	for _, list := range call.Values(option) {
		for pattern := range strings.SplitSeq(list, ",") {
			more, err := txlog.TagsMatching(strings.TrimSpace(pattern))
			if err != nil {
				return nil, badArgument("%s: %v", option, err)
			}
			tags = append(tags, more...)
		}
	}
	return tags, nil
}

func (h *handlers) openLog(call *cli.Call) (*logReader, error) {
	call.Keep(nil)
	o, err := logOptions(call)
	if err != nil {
		return nil, err
	}
	if taken := h.logReaders.Take(maxLogReaders); !taken {
		return nil, cannot("%d connections are reading the log already, which is the limit", maxLogReaders)
	}
	// Older records may have been cut at the default length.
	o.CutAt = min(h.Params.Values().VSLReclen, param.NewTable().Values().VSLReclen) - 1
	budget := h.Memory.Load()
	o.MaxSize = min(budget.Share(memory.Diagnostics)/maxLogReaders, 8<<20)
	source, failures, size := h.WorkDir.Follow(), []txlog.Batch(nil), o.MaxSize
	if !o.Follow {
		// Decoded records take about three times their size.
		source, failures, size = h.WorkDir.Kept(), h.Log.Failures(), size+3*h.Log.FailuresSize()
	}
	charged := budget.Reservation(memory.Diagnostics)
	charged.Set(size)
	r := &logReader{Reader: logview.NewReader(source, failures, o), close: func() {
		charged.Release()
		h.logReaders.Give()
	}}
	call.Keep(r)
	return r, nil
}

// showLog is for clients that send one command and print one reply.
func (h *handlers) showLog(ctx context.Context, call *cli.Call) error {
	r, err := h.openLog(call)
	if err != nil {
		return err
	}
	defer call.Keep(nil)
	if r.Follow {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, logWait)
		defer cancel()
	}
	for ctx.Err() == nil && !r.Ended() && !call.Full() {
		r.Read(ctx, func(g *logview.Group) bool {
			switch {
			case call.JSON:
				call.Item(g)
			case g.Lost > 0:
				call.Printf("%d records were lost here.\n\n", g.Lost)
			default:
				call.Print(g.String())
			}
			return !call.Full()
		})
	}
	return nil
}

func readLog(ctx context.Context, call *cli.Call) error {
	r, open := call.Kept().(*logReader)
	if !open || r.Ended() && r.unsent == nil {
		call.Keep(nil)
		return cli.Errorf(proto.StatusCannot, "There is no more to read")
	}
	ctx, cancel := context.WithTimeout(ctx, logWait)
	defer cancel()
	sent := len(r.unsent)
	call.Print(string(r.unsent)) // If it does not fit even now, the reply says that it was cut.
	r.unsent = nil
	if sent >= logPage || call.Full() {
		return nil
	}
	r.Read(ctx, func(g *logview.Group) bool {
		line, _ := json.Marshal(g) // It holds only texts and finite numbers.
		line = append(line, '\n')
		if len(line) > call.Room() {
			r.unsent = line
			return false
		}
		sent += len(line)
		call.Print(string(line))
		return sent < logPage
	})
	return nil
}
