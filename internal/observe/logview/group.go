// Package logview reads the transaction log back as varnishlog does: it puts records
// together into groups of transactions, picks groups with a query, and prints them.
// It also masks credentials. Nothing in it is safe for concurrent use.
package logview

import (
	"fmt"
	"strings"

	"cached/internal/observe/txlog"
)

// A Group is what a query is tested on, and what is printed in one piece.
type Group struct {
	// Node is the address of the daemon, where a client merges several.
	Node string `json:"node,omitempty"`
	// Time is the group's last timestamp, in Unix seconds.
	Time float64 `json:"time"`
	// Transactions are in the order of their levels.
	Transactions []*Transaction `json:"transactions,omitempty"`
	// Lost, in a group without transactions, counts records that were overwritten unread.
	Lost uint64 `json:"lost,omitempty"`
}

// A Transaction is a session, a request or a fetch, or under Raw a single record.
type Transaction struct {
	XID     uint32   `json:"vxid"`
	Type    Type     `json:"type"`
	Level   int      `json:"level"`
	Records []Record `json:"records"`

	id       txlog.ID
	parent   uint32
	reason   string   // from its Begin record
	children []uint32 // from its Link records
	ended    bool
	size     int64
	arrived  int64 // Unix seconds
}

// A Record is one line of the log.
type Record struct {
	Tag  txlog.Tag `json:"tag"`
	Text string    `json:"text"`
}

// Type is the kind of a transaction.
type Type string

// The types. A record is of the type Client, Backend or None, by its transaction.
const (
	Session Type = "Session"
	Request Type = "Request"
	Fetch   Type = "BeReq"
	Client  Type = "c"
	Backend Type = "b"
	None    Type = "-"
)

// Grouping says what makes a group.
type Grouping string

// The groupings.
const (
	Raw       Grouping = "raw"
	ByXID     Grouping = "vxid"
	ByRequest Grouping = "request"
	BySession Grouping = "session"
)

// ParseGrouping reads the name of a grouping, or its start.
func ParseGrouping(name string) (Grouping, error) {
	for _, g := range [...]Grouping{Raw, ByXID, ByRequest, BySession} {
		if name != "" && name != "r" && strings.HasPrefix(string(g), strings.ToLower(name)) {
			return g, nil
		}
	}
	return "", fmt.Errorf("the grouping %q is none of request, session, vxid and raw", name)
}

// String lays the group out as varnishlog does, with the node before each line if there is one.
func (g *Group) String() string {
	var text strings.Builder
	node := g.Node
	if node != "" {
		node += " "
	}
	for _, t := range g.Transactions {
		if t.Level == 0 {
			fmt.Fprintf(&text, "%s%10d %-14s %s %s\n", node, t.XID, t.Records[0].Tag, t.Type, t.Records[0].Text)
			return text.String()
		}
		fmt.Fprintf(&text, "%s%-3s << %-8s >> %-10d\n", node, indent("*", t.Level), t.Type, t.XID)
		for _, r := range t.Records {
			fmt.Fprintf(&text, "%s%-3s %-14s %s\n", node, indent("-", t.Level), r.Tag, r.Text)
		}
	}
	return text.String() + "\n"
}

func indent(mark string, level int) string {
	if level > 3 {
		return fmt.Sprint(mark, level, mark)
	}
	return strings.Repeat(mark, level)
}
