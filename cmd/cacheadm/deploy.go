package main

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"cached/internal/vcl/syntax"
	"cached/proto"
)

// withSources adds the texts of the file and its includes to a vcl.deploy, if the file is
// on this host. Otherwise it is for the daemon to find.
func withSources(request proto.Request) (proto.Request, error) {
	isFlag := func(word string) bool { return strings.HasPrefix(word, "-") }
	files := slices.DeleteFunc(slices.Clone(request.Words[1:]), isFlag)
	if len(files) != 1 {
		return request, nil
	}
	if _, err := os.Stat(files[0]); err != nil {
		return request, nil
	}
	main, texts, err := syntax.Bundle(files[0])
	if err != nil {
		return request, err
	}
	words := append(slices.DeleteFunc(slices.Clone(request.Words), func(word string) bool { return word == files[0] }), "--", main, texts[main])
	for _, name := range slices.Sorted(maps.Keys(texts)) {
		if name != main {
			words = append(words, name, texts[name])
		}
	}
	if slices.ContainsFunc(words, func(word string) bool { return strings.Contains(word, "\x00") }) {
		return request, fmt.Errorf("%s or a file that it includes holds a NUL byte, so it is not VCL", main)
	}
	return requestOf(words...), nil
}

func requestOf(words ...string) proto.Request {
	return proto.Request{Line: proto.Join(words...), Words: words}
}

// prepareDeploy returns the request to send. With several nodes, it first has each
// load the file, so that none switches unless all can.
func (r *runner) prepareDeploy(request proto.Request) (_ proto.Request, code int) {
	request, err := withSources(request)
	if err != nil {
		fmt.Fprintf(os.Stderr, "Command not sent: %v\n", err)
		return request, exitFailed
	}
	if len(r.servers) == 1 || slices.Contains(request.Words, "--check") {
		return request, exitOK
	}
	check := requestOf(slices.Insert(slices.Clone(request.Words), 1, "--check")...)
	ctx, timeout, done := r.beginWait(check)
	results := sendToAll(ctx, r.servers, check.String(), timeout)
	done()
	for _, result := range results {
		if result.err != nil {
			code = max(code, exitUnreachable)
		} else if !result.reply.Status.Succeeded() {
			code = max(code, exitFailed)
		}
	}
	if code != exitOK {
		_ = r.printResults(request, results) // The exit code says enough.
		fmt.Fprintln(os.Stderr, "Nothing was deployed, because not every node could load the file.")
	}
	return request, code
}
