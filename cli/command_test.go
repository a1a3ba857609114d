package cli_test

import (
	"context"
	"encoding/json"
	"math"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"cached/cli"
	"cached/proto"
)

func TestDispatch(t *testing.T) {
	p := dial(t, newFixture().serve(t)).login()
	const builtins = "help [-j|<command>]\nping [-j] [<timestamp>]\nquit\n"
	for _, c := range []struct {
		line   string
		status proto.Status
		body   string
	}{
		{`echo "a b" "" \\.c -- -j`, 200, `a b||\.c|-j`},
		{"echo a -j", 106, "-j must come first\n"},
		{"echo a --force", 106, "Unknown flag --force. If it is not a flag, put -- before it.\nUsage: echo [-j] <word>...\n"},
		{"echo --", 104, "Too few parameters\n"},
		{"echo ‘a’", 106, `Not run: ‘a’ holds U+2018 (left single quotation mark). Type " in its place or, if it is meant, put the word in double quotes.` + "\n"},
		{`fail "a\nb\033"`, 106, `a\nb\x1b`},
		{"help -j -x", 101, "Unknown flag\n"},
		{"- echo x", 200, "x"},
		{"echo a << END\n\\q\nEND", 200, "a|\\q\n"},
		{"banner", 200, "welcome\n"},
		{"help", 200, "auth <response>\nbanner\necho [-j] <word>...\n" + builtins},
		{"help -d", 200, "exit\nfail <text>\npanic\nwait\n"},
		{"help echo", 200, "echo [-j] <word>...\nRepeat.\n\nEvery word.\n"},
		{"help nothing", 101, unknown},
		{"help -x", 101, "Unknown flag\n"},
		{`nothing \q`, 100, unknown + "Syntax Error: Invalid backslash sequence\n"},
		{"-", 100, unknown + "Empty CLI command.\n"},
		{"PING", 101, unknown + "all commands are in lower-case.\n"},
		{`""`, 101, unknown},
		{"# comment", 101, unknown + "Hint: only a whole line of a script can be a comment. If # is not one, put it in double quotes.\n"},
		{"nothing -j", 101, unknown},
		{"fail -j", 102, "JSON unimplemented\n"},
		{"echo -j", 104, "Too few parameters\n"},
		{"ping x -j", 105, "Too many parameters\n-j must come first\n"},
		{"fail 100%", 106, "100%"},
		{"quit", 500, "Closing CLI connection"},
	} {
		p.expect(c.line, c.status, c.body)
	}
	p.expectClosed()
}

func TestCommandsThatNeedTheChild(t *testing.T) {
	f := newFixture()
	p := dial(t, f.serve(t)).login()
	f.stopped.Store(true)
	const stopped = "Unknown request in manager process (child not running).\nType 'help' for more info."
	p.expect("echo x", 101, stopped)
	p.expect("nothing", 101, stopped)
	p.expect("help echo", 101, unknown)
	for _, line := range []string{"help -a", "help -j"} {
		if body := p.ask(line).Body; strings.Contains(body, "echo") || !strings.Contains(body, "fail") {
			t.Errorf("%s: %s", line, body)
		}
	}
	f.stopped.Store(false)
	p.expect("echo x", 200, "x")
}

func TestEnvelope(t *testing.T) {
	p := dial(t, newFixture().serve(t)).login()
	body := p.ask(`echo -j && caf\351\1`).Body
	body = regexp.MustCompile(`\d{10}\.\d{3}`).ReplaceAllString(body, "TIME")
	const want = `[ 3, ["echo", "-j", "&&", "caf\ufffd\u0001"], TIME,
  {
    "word": "&&"
  },
  {
    "word": "caf\ufffd\u0001"
  }
]
`
	if body != want {
		t.Errorf("got\n%swant\n%s", body, want)
	}
}

func TestItemsThatEncodeBadly(t *testing.T) {
	p := dial(t, newFixture(func(config *cli.Config) {
		for name, item := range map[string]any{"nan": math.NaN(), "raw": json.RawMessage("\"\xff\"")} {
			config.Commands = append(config.Commands, cli.Command{Name: name, JSONVersion: 2,
				Run: func(_ context.Context, call *cli.Call) error { call.Item(item); return nil }})
		}
	}).serve(t)).login()
	if reply := p.ask("nan -j"); reply.Status != proto.StatusCannot {
		t.Errorf("NaN: %v", reply)
	}
	if reply := p.ask("raw -j"); !json.Valid([]byte(reply.Body)) || !utf8.ValidString(reply.Body) {
		t.Errorf("raw bytes: %v", reply)
	}
}

func TestReplyLimit(t *testing.T) {
	f := newFixture()
	p := dial(t, f.serve(t)).login()
	f.limit.Store(128)
	x := strings.Repeat("x", 128)
	p.expect("echo "+x, 200, x)
	p.expect("echo y"+x, 201, "y"+x[:126])
	p.expect("fail y"+x, 106, "y"+x[:126])

	line := "echo -j" + strings.Repeat(" word", 30)
	f.limit.Store(cli.DefaultReplyLimit)
	whole := len(p.ask(line).Body)
	for limit := 128; limit <= whole; limit++ {
		f.limit.Store(int64(limit))
		reply := p.ask(line)
		if len(reply.Body) > limit || !json.Valid([]byte(reply.Body)) || (reply.Status == proto.StatusOK) != (limit == whole) {
			t.Fatalf("limit %d of %d: %v", limit, whole, reply)
		}
	}
}

func TestDuplicateCommand(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("a second ping was accepted")
		}
	}()
	cli.NewServer(cli.Config{Commands: []cli.Command{{Name: "ping"}}})
}
