package proto_test

import (
	"errors"
	"io"
	"strings"
	"testing"

	"cached/proto"
)

func TestReplyFraming(t *testing.T) {
	for wire, reply := range map[string]proto.Reply{
		"200 0       \n\n":                       {Status: proto.StatusOK},
		"200 22      \nChild in state running\n": {Status: proto.StatusOK, Body: "Child in state running"},
		"106 3       \n\xff\x00\n\n":             {Status: proto.StatusBadArgument, Body: "\xff\x00\n"},
	} {
		var written strings.Builder
		if err := proto.WriteReply(&written, reply); err != nil || written.String() != wire {
			t.Errorf("WriteReply(%v) wrote %q, %v", reply, written.String(), err)
		}
		input := strings.NewReader(wire + "next")
		if got, err := proto.ReadReply(input); err != nil || got != reply || input.Len() != len("next") {
			t.Errorf("ReadReply(%q) = %v, %v, leaving %d bytes", wire, got, err, input.Len())
		}
	}
	if err := proto.WriteReply(io.Discard, proto.Reply{Status: 1000}); err == nil {
		t.Error("a four-digit status was written")
	}
}

func TestReadReplyErrors(t *testing.T) {
	for wire, want := range map[string]error{
		"":                        io.EOF,
		"200 0":                   io.ErrUnexpectedEOF,
		"200 99999999\nshort":     io.ErrUnexpectedEOF,
		"200 1       \nab":        proto.ErrMalformedReply,
		"200 -1      \n\n":        proto.ErrMalformedReply,
		"200         \n\n":        proto.ErrMalformedReply,
		"HTTP/1.1 400 Bad Reques": proto.ErrMalformedReply,
	} {
		if _, err := proto.ReadReply(strings.NewReader(wire)); !errors.Is(err, want) {
			t.Errorf("ReadReply(%q): got %v, want %v", wire, err, want)
		}
	}
}

func TestDigest(t *testing.T) {
	got := proto.Digest("koamqbrpcyrsbqxcwllgsgggqnfuowtu", []byte("foo\n"))
	if want := "bc23b4516c1aac0ba376560e0f4067d0accf132eb8782304ba7ffdc1e38c1596"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
