package admin

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"cached/cli"
	"cached/internal/base/escape"
	"cached/internal/cluster"
	"cached/internal/engine"
	"cached/internal/param"
	"cached/internal/varnish/columns"
)

const (
	// defaultSyncTimeout outlasts the time for which a node that has just died counts as live.
	defaultSyncTimeout = 10 * time.Second
	// membersTimeout lets cluster.status answer before varnishadm gives up on it.
	membersTimeout = 2 * time.Second
)

func (h *handlers) clusterCommands() []cli.Command {
	onNode := func(run func(context.Context, *engine.Engine, *cli.Call) error) handler {
		if h.Clustered() {
			return h.onEngine(run)
		}
		return func(context.Context, *cli.Call) error {
			return cannot("Not in a cluster: the daemon was started without --cluster")
		}
	}
	return []cli.Command{{
		Name: "cluster.status", Scope: cli.ScopeRead, Syntax: "cluster.status [-j]", JSONVersion: 2, NeedsEngine: true, Hidden: !h.Clustered(),
		Summary: "Show this node's state, and list the nodes of its cluster.",
		Doc:     "For each node it shows the messages still to apply (lag), its invalidations still to send (outbox), and when it was last heard from.",
		Run:     onNode(clusterStatus),
	}, {
		Name: "cluster.sync", Scope: cli.ScopeInvalidate, Syntax: "cluster.sync [<timeout>]", MaxArgs: 1, NeedsEngine: true, Hidden: !h.Clustered(),
		Summary: "Wait until every live node has applied this node's invalidations so far.",
		Doc: fmt.Sprintf("After the timeout the status is 300, and the reply names the nodes that have not. "+
			"It is in seconds or has a unit, is %v unless given, and cannot exceed cli_timeout.", defaultSyncTimeout),
		Run: onNode(h.clusterSync),
	}}
}

// A memberRow is a node in the reply of cluster.status.
type memberRow struct {
	Name        string  `json:"name"`
	Run         string  `json:"run"`
	Self        bool    `json:"self"`
	Live        bool    `json:"live"`
	Position    uint64  `json:"position"`
	Lag         uint64  `json:"lag"`
	Outbox      int64   `json:"outbox"`
	LastContact float64 `json:"last_contact"` // seconds ago
}

func inSeconds(d time.Duration) float64 { return float64(d.Milliseconds()) / 1000 }

func clusterStatus(ctx context.Context, e *engine.Engine, call *cli.Call) error {
	ctx, cancel := context.WithTimeout(ctx, membersTimeout)
	defer cancel()
	members, err := e.Node().Members(ctx)
	status := e.Node().Status()
	if err != nil && status.Problem == "" {
		status.Problem = err.Error()
	}
	nodes := make([]memberRow, len(members))
	for i, m := range members {
		nodes[i] = memberRow{m.Name, m.Run, m.Self, m.Live, m.Position, m.Lag, m.Outbox, inSeconds(m.LastContact)}
	}
	if call.JSON {
		call.Item(struct {
			Cluster  string      `json:"cluster"`
			Node     string      `json:"node"`
			State    string      `json:"state"`
			CutOff   float64     `json:"cut_off"` // seconds
			Problem  string      `json:"problem,omitempty"`
			Server   string      `json:"server"`
			Stream   string      `json:"stream"`
			Replicas int         `json:"replicas"`
			Complete bool        `json:"complete"` // the list of nodes is
			Nodes    []memberRow `json:"nodes"`
		}{
			status.Cluster, status.Node, e.NodeState(status), inSeconds(status.CutOff), status.Problem,
			status.Server, status.Stream, status.Replicas, err == nil, nodes,
		})
		return nil
	}
	call.Printf("Cluster: %s\nState: %s\n", status.Cluster, e.NodeState(status))
	if status.CutOff > 0 {
		call.Printf("Out of touch for: %v\n", status.CutOff.Round(time.Second/10))
	}
	if status.Problem != "" {
		call.Printf("Problem: %s\n", escape.Line(status.Problem))
	}
	if status.Server != "" {
		call.Printf("Server: %s\n", status.Server)
	}
	if status.Replicas > 0 {
		call.Printf("Stream: %s (%s)\n", status.Stream, plural(int64(status.Replicas), "replica"))
	}
	call.Printf("\n")
	writeMembers(call, nodes)
	if err != nil {
		call.Printf("The other nodes cannot be listed.\n")
	}
	return nil
}

func writeMembers(call *cli.Call, nodes []memberRow) {
	rows := [][]string{{"Node", "State", "Lag", "Outbox", "Last contact"}}
	for _, n := range nodes {
		rows = append(rows, []string{
			escape.Line(n.Name), choose(n.Self, "self", choose(n.Live, "live", "silent")),
			strconv.FormatUint(n.Lag, 10), strconv.FormatInt(n.Outbox, 10), fmt.Sprintf("%.1fs ago", n.LastContact),
		})
	}
	call.Print(columns.Format(rows))
}

func syncTimeout(args []string, limit time.Duration) (time.Duration, error) {
	if len(args) == 0 {
		if limit > 0 {
			return min(defaultSyncTimeout, limit), nil
		}
		return defaultSyncTimeout, nil
	}
	timeout, err := param.ParseDuration(args[0])
	switch {
	case err != nil:
		return 0, err
	case timeout <= 0:
		return 0, badArgument("The timeout must be above zero")
	case limit > 0 && timeout > limit:
		return 0, badArgument("The timeout cannot exceed cli_timeout, which is %v", limit)
	}
	return timeout, nil
}

func (h *handlers) clusterSync(ctx context.Context, e *engine.Engine, call *cli.Call) error {
	timeout, err := syncTimeout(call.Args, h.Params.Values().CLITimeout)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	result, err := e.Node().Sync(ctx)
	if errors.Is(err, cluster.ErrYielded) {
		return cli.ErrAgain
	}
	if err != nil {
		return cannot("Not in sync: %s", escape.Line(err.Error()))
	}
	call.Printf("Applied on %s\n", plural(int64(result.Applied), "node"))
	if len(result.Silent) > 0 {
		names := make([]string, len(result.Silent))
		for i, member := range result.Silent {
			names[i] = escape.Line(member.Name)
		}
		call.Printf("Silent, and not waited for: %s\n", strings.Join(names, ", "))
	}
	return nil
}
