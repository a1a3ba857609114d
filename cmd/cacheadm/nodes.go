package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"cached/proto"
)

// A result is what became of one request on one node.
type result struct {
	node  string
	reply proto.Reply
	err   error // there is no reply
}

// sendToAll sends a request to every server at once. Each has timeout for both
// its login and its reply, so a dead one holds up nothing for longer.
func sendToAll(ctx context.Context, servers []*server, request string, timeout time.Duration) []result {
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	results := make([]result, len(servers))
	var sending sync.WaitGroup
	for i, s := range servers {
		sending.Go(func() {
			r := &results[i]
			r.node = s.address
			if s.abandoned {
				r.err = userError("Not sent, because this node was lost earlier in the script.")
				return
			}
			r.reply, r.err = s.send(limited, request, timeout)
			if r.err != nil && ctx.Err() != nil {
				r.err = errInterrupted
			}
		})
	}
	sending.Wait()
	return results
}

// askAll runs a request on every node, and prints their results in order.
func (r *runner) askAll(request proto.Request) ([]result, error) {
	ctx, timeout, done := r.beginWait(request)
	results := sendToAll(ctx, r.servers, request.String(), timeout)
	done()
	return results, r.printResults(request, results)
}

func (r *runner) printResults(request proto.Request, results []result) error {
	switch {
	case r.pass:
		return r.write(framedResults(results))
	case wantsJSON(request):
		return r.write(jsonResults(results))
	}
	return r.write(textResults(results))
}

// runOnAll is runOnOne for several nodes.
func (r *runner) runOnAll(request proto.Request, quitSucceeds bool) (code int, last bool) {
	results, err := r.askAll(request)
	if err != nil {
		fmt.Fprintf(os.Stderr, "Cannot print the replies: %v\n", err)
		return exitFailed, true
	}
	var failed []string
	last = true
	for i, result := range results {
		closed := result.reply.Status == proto.StatusClose
		// Later commands may rely on this one, so a node never resumes a script.
		r.servers[i].abandoned = closed || result.err != nil
		last = last && r.servers[i].abandoned
		switch {
		case errors.Is(result.err, errInterrupted):
			code = exitInterrupted
		case result.err != nil:
			code = max(code, exitUnreachable)
		case result.reply.Status.Succeeded(), closed && quitSucceeds && request.Name() == "quit":
			continue
		default:
			code = max(code, exitFailed)
		}
		failed = append(failed, result.node)
	}
	if len(failed) > 0 {
		fmt.Fprintf(os.Stderr, "Command failed on %d of %d nodes: %s\n", len(failed), len(results), strings.Join(failed, ", "))
		hint(request)
	}
	return code, last || code == exitInterrupted
}

func textResults(results []result) string {
	var text strings.Builder
	for _, r := range results {
		outcome, body := fmt.Sprint(r.reply.Status), r.reply.Body
		if r.err != nil {
			outcome, body = "no reply", r.err.Error()
		}
		fmt.Fprintf(&text, "== %s: %s\n", r.node, outcome)
		if body = strings.TrimRight(body, "\n"); body != "" {
			text.WriteString(body + "\n")
		}
		if r.reply.Status == proto.StatusTruncated {
			text.WriteString(truncationNote)
		}
	}
	return text.String()
}

// framedResults has a frame for every node, so that a reader can count them off.
func framedResults(results []result) string {
	var text strings.Builder
	for _, r := range results {
		if r.err != nil {
			r.reply = proto.Reply{Status: proto.StatusComms, Body: r.err.Error()}
		}
		text.WriteString(r.reply.Header() + r.reply.Body + "\n")
	}
	return text.String()
}

// wantsJSON goes by the request, so that the output is JSON even if no node
// answers. Only backend.list takes the flag joined to others.
func wantsJSON(request proto.Request) bool {
	if request.Name() == "backend.list" {
		return slices.ContainsFunc(request.Words, func(word string) bool {
			return strings.HasPrefix(word, "-") && strings.Contains(word, "j")
		})
	}
	return slices.Index(request.Words, "-j") == 1 || takesFlags(request.Name()) && slices.Contains(request.Words, "-j")
}

func jsonResults(results []result) string {
	type entry struct {
		Node   string          `json:"node"`
		OK     bool            `json:"ok"`
		Status proto.Status    `json:"status,omitempty"`
		Reply  json.RawMessage `json:"reply,omitempty"`
		Text   string          `json:"text,omitempty"`
		Error  string          `json:"error,omitempty"`
	}
	entries := make([]entry, len(results))
	for i, r := range results {
		e := entry{Node: r.node, OK: r.reply.Status.Succeeded(), Status: r.reply.Status}
		switch body := []byte(strings.ToValidUTF8(r.reply.Body, "\ufffd")); {
		case r.err != nil:
			e.Error = strings.TrimSpace(r.err.Error())
		case e.OK && json.Valid(body):
			e.Reply = body
		default: // a failure, or one of Varnish's replies that are not valid JSON
			e.Text = r.reply.Body
		}
		entries[i] = e
	}
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false) // bans are full of "&&"
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(entries) // every Reply was checked
	return text.String()
}
