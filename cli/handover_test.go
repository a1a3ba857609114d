package cli

import (
	"bufio"
	"context"
	"io"
	"net"
	"strings"
	"testing"

	"cached/proto"
)

// A connection moves with its login and with the requests that it has sent ahead, the one cut short included.
func TestHandOver(t *testing.T) {
	secret := func() ([]byte, error) { return []byte("secret"), nil }
	var old *Server
	who := func(run func(*Call) error) Config {
		return Config{Secret: secret, Commands: []Command{{Name: "who", MaxArgs: 1, Run: func(_ context.Context, call *Call) error { return run(call) }}}}
	}
	next := NewServer(who(func(call *Call) error {
		call.Print("new " + strings.Join(call.Args, ""))
		return nil
	}))
	old = NewServer(who(func(*Call) error {
		old.HandOver(func(conn net.Conn, session Session) {
			file, _ := conn.(*net.TCPConn).File()
			defer file.Close()
			duplicate, err := net.FileConn(file)
			if err != nil {
				t.Error(err)
				return
			}
			go next.Adopt(t.Context(), duplicate, session)
		})
		return ErrAgain
	}))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go old.Serve(t.Context(), listener)
	conn, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	replies := bufio.NewReader(conn)
	receive := func() string {
		reply, err := proto.ReadReply(replies)
		if err != nil {
			t.Fatal(err)
		}
		return reply.Body
	}
	challenge, _, _ := strings.Cut(receive(), "\n")
	_, _ = io.WriteString(conn, "auth "+proto.Digest(challenge, []byte("secret"))+"\r\nwho \"a b\"\r\nwho c\r\nwho")
	receive()
	got := receive() + ", " + receive()
	_, _ = io.WriteString(conn, " d\n")
	if got += ", " + receive(); got != "new a b, new c, new d" {
		t.Errorf("got %q", got)
	}
}
