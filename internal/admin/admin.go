// Package admin defines the admin commands, and makes a server of package cli that
// runs them. The commands only parse, call and word the reply: what they act on
// belongs to package engine, and does its own locking.
package admin

import (
	"context"
	"fmt"
	"strings"
	"time"

	"cached/internal/cluster"

	"cached/cache"
	"cached/cli"
	"cached/internal/base/escape"
	"cached/internal/base/quota"
	"cached/internal/engine"
	"cached/internal/invalidate"
	"cached/internal/observe/txlog"
	"cached/internal/varnish/banner"
)

// Engines is the life cycle that the commands drive. See [engine.Supervisor].
type Engines interface {
	Start() error
	Stop(timeout time.Duration) error
	Running() *engine.Engine
	Invalidate(ctx context.Context, by cache.Source, op invalidate.Op) (cache.Count, error)
}

// Process is what the commands need of the daemon's process.
type Process struct {
	// Master is the id that its service manager knows.
	Master  int
	Upgrade func() (Upgraded, error)
}

// handlers is what the commands work on.
type handlers struct {
	*engine.Shared
	engines    Engines
	process    Process
	logReaders quota.Quota
}

// NewServer returns the admin server of a daemon. If secret is nil, nobody needs to log in.
func NewServer(shared *engine.Shared, engines Engines, process Process, secret func() ([]byte, error), credentials []cli.Credential) *cli.Server {
	h := &handlers{Shared: shared, engines: engines, process: process}
	return cli.NewServer(cli.Config{
		Commands: h.commands(), Secret: secret, Credentials: credentials, Banner: h.banner, Running: h.running,
		TerseRefusals: shared.Params.Values().Profile.TerseRefusals,
		ReplyLimit:    func() int { return h.Params.Values().CLILimit },
		Memory:        h.Memory.Load, Trace: h.trace, OnPanic: h.ReportPanic, Logger: h.Logger,
	})
}

func (h *handlers) running() bool { return h.engines.Running() != nil }

func (h *handlers) banner() string {
	flags := []string{choose(h.Jail == nil, "-jnone", "-junix")}
	for _, store := range h.Stores {
		flags = append(flags, "-s"+store.Kind)
	}
	values := h.Params.Values()
	return banner.Text(values.Profile.BannerTitle, values.CLIBannerVersion, flags, h.running())
}

// HeartbeatPeer is who the daemon's own pings come from.
const HeartbeatPeer = "heartbeat"

// trace hears of each admin command, and then of its reply.
func (h *handlers) trace(peer, record string) {
	values := h.Params.Values()
	clipped := record[:min(len(record), values.VSLReclen)]
	if strings.HasPrefix(record, "Wr ") {
		h.Log.Write(0, txlog.CLI, escape.Lines(clipped))
	} else {
		h.Log.Write(0, txlog.CLI, escape.Line(clipped))
	}
	if values.SyslogCLITraffic && peer != HeartbeatPeer {
		h.Logger.Debug("admin", "peer", peer, "record", clipped)
	}
	if values.Debug.VTCMode && strings.HasPrefix(record, "Wr") {
		h.WorkDir.Publish()
	}
}

// publishing makes the commands show their effect on the counters before they
// reply, so that a script can go straight on to varnishstat.
func (h *handlers) publishing(commands []cli.Command) []cli.Command {
	for i, command := range commands {
		commands[i].Run = func(ctx context.Context, call *cli.Call) error {
			defer h.WorkDir.Publish()
			return command.Run(ctx, call)
		}
	}
	return commands
}

const commandsIntro = `# Admin commands

<!-- Generated from the command table: go test ./internal/admin -update -->

Send these with [cacheadm](cacheadm.md), varnishadm or any other client of the [admin protocol](protocol.md).
With ` + "`-j`" + ` as the first argument, a command that shows it replies in JSON. [Invalidation](invalidation.md) explains
ban expressions and helps to choose among the commands that remove objects. With a [disk store](storage.md), those reply
once the invalidation is durable, and work while the cache is stopped too. A [credential](security.md#credentials) may run the commands
of its scope, and of the narrower ones.
`

// Commands describes the admin commands of a daemon in a cluster, sorted by name.
// They cannot be run.
func Commands() []cli.Command {
	h := &handlers{Shared: &engine.Shared{Cluster: cluster.Config{URLs: []string{"localhost"}}}}
	return cli.NewServer(cli.Config{Commands: h.commands()}).Commands()
}

// CommandReference returns the manual's page on admin commands, in Markdown.
func CommandReference() string {
	var page strings.Builder
	page.WriteString(commandsIntro)
	for _, command := range Commands() {
		fmt.Fprintf(&page, "\n## %s\n\n    %s\n\n%s", command.Name, command.Syntax, command.Summary)
		if command.Doc != "" {
			page.WriteString(" " + command.Doc)
		}
		fmt.Fprintf(&page, " Its scope is `%s`.", command.Scope)
		if command.NeedsEngine {
			page.WriteString(" The cache must be running.")
		}
		page.WriteString("\n")
	}
	return page.String()
}
