package proto_test

import (
	"context"
	"errors"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"

	"cached/proto"
)

const challenge = "abcdefghijklmnopqrstuvwxyzabcdef"

func secretOf(text string) func() ([]byte, error) {
	return func() ([]byte, error) { return []byte(text), nil }
}

// fakeServer runs serve for each connection, and returns its address.
func fakeServer(t *testing.T, serve func(net.Conn)) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var running sync.WaitGroup
	t.Cleanup(func() { listener.Close(); running.Wait() })
	running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { defer conn.Close(); serve(conn) })
		}
	})
	return listener.Addr().String()
}

// parrot demands the secret "key", then answers each request with its words.
func parrot(conn net.Conn) {
	reply := proto.Reply{Status: proto.StatusAuth, Body: challenge + "\n\nAuthentication required.\n"}
	for requests := proto.NewReader(conn); proto.WriteReply(conn, reply) == nil; {
		request, err := requests.Next()
		switch {
		case err != nil:
			return
		case request.Name() != "auth":
			reply = proto.Reply{Status: proto.StatusOK, Body: strings.Join(request.Words, "|")}
		case request.Words[1] == proto.Digest(challenge, []byte("key")):
			reply = proto.Reply{Status: proto.StatusOK, Body: "welcome"}
		default:
			reply = proto.Reply{Status: proto.StatusClose}
		}
	}
}

func dialParrot(t *testing.T) *proto.Client {
	client, err := proto.Dial(t.Context(), fakeServer(t, parrot), secretOf("key"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { client.Close() })
	return client
}

func TestClientSendsOneRequestAtATime(t *testing.T) {
	client := dialParrot(t)
	if client.Banner() != "welcome" {
		t.Errorf("banner %q", client.Banner())
	}
	for _, text := range []string{"", " \n", "a\nb", "a << E\nno end"} {
		if _, err := client.Send(t.Context(), text); err == nil {
			t.Errorf("Send(%q) succeeded", text)
		}
	}
	if _, err := client.Do(t.Context(), "a\x00b"); err == nil {
		t.Error("a NUL was sent")
	}
	if _, err := client.Do(t.Context(), "a", "<<", "b"); err == nil || !strings.Contains(err.Error(), "last word but one") {
		t.Errorf("words that look like a here-document: %v", err)
	}
	if reply, err := client.Send(t.Context(), "a << E\nx\nE"); err != nil || reply.Body != "a|x\n" {
		t.Errorf("here-document: %v, %v", reply, err)
	}

	var callers sync.WaitGroup
	for i := range 20 {
		callers.Go(func() {
			word := "\\.\n\" " + strconv.Itoa(i)
			if reply, err := client.Do(t.Context(), "a", "", word); err != nil || reply.Body != "a||"+word {
				t.Errorf("caller %d: %v, %v", i, reply, err)
			}
		})
	}
	callers.Wait()
}

func TestClientClosesWhenItGivesUp(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	address := fakeServer(t, func(conn net.Conn) {
		_ = proto.WriteReply(conn, proto.Reply{Status: proto.StatusOK})
		_, _ = proto.NewReader(conn).Next()
		cancel()
		_, err := io.Copy(io.Discard, conn)
		ended <- err
	})
	client, err := proto.Dial(ctx, address, nil)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := client.Do(ctx, "slow"); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	if <-ended == nil {
		t.Error("the server saw an orderly close, not a reset")
	}
	if _, err := client.Do(t.Context(), "next"); !errors.Is(err, net.ErrClosed) {
		t.Errorf("the next request got %v", err)
	}
}

func TestDialFailures(t *testing.T) {
	address := fakeServer(t, parrot)
	if _, err := proto.Dial(t.Context(), address, nil); !errors.Is(err, proto.ErrNoSecret) {
		t.Errorf("no secret: %v", err)
	}
	stranger := fakeServer(t, func(conn net.Conn) { _, _ = io.WriteString(conn, "220 mail.example ESMTP\r\n") })
	for address, want := range map[string]proto.Status{address: proto.StatusClose, stranger: proto.StatusComms} {
		_, err := proto.Dial(t.Context(), address, secretOf("wrong"))
		if rejected, ok := errors.AsType[*proto.RejectedError](err); !ok || rejected.Status != want {
			t.Errorf("got %v, want a rejection with %d", err, want)
		}
	}
}
