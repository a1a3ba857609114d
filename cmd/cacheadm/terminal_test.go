package main

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/creack/pty"
)

const (
	ctrlC   = "\x03"
	ctrlD   = "\x04"
	arrowUp = "\x1b[A"
)

// terminal is a program running on a pseudo-terminal.
type terminal struct {
	t      *testing.T
	cmd    *exec.Cmd
	tty    *os.File
	output chan string
	unread string
}

func openTerminal(t *testing.T, history, program string, args ...string) *terminal {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env = environment("TERM=xterm", "CACHEADM_HISTORY="+history)
	tty, err := pty.StartWithSize(cmd, &pty.Winsize{Rows: 24, Cols: 100})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait(); tty.Close() })
	screen := &terminal{t: t, cmd: cmd, tty: tty, output: make(chan string, 4096)}
	go func() {
		defer close(screen.output)
		for buffer := make([]byte, 4096); ; {
			n, err := tty.Read(buffer)
			if err != nil {
				return
			}
			screen.output <- string(buffer[:n])
		}
	}()
	return screen
}

func (s *terminal) press(keys string) {
	s.t.Helper()
	if _, err := s.tty.WriteString(keys); err != nil {
		s.t.Fatal(err)
	}
}

// expect waits for output that matches pattern, and discards it and all before it.
func (s *terminal) expect(pattern string) {
	s.t.Helper()
	wanted, deadline := regexp.MustCompile("(?s)"+pattern), time.After(time.Minute)
	for !wanted.MatchString(s.unread) {
		select {
		case text, open := <-s.output:
			if !open {
				s.t.Fatalf("the program ended without %q, after %q", pattern, s.unread)
			}
			s.unread += text
		case <-deadline:
			s.t.Fatalf("no %q in %q", pattern, s.unread)
		}
	}
	s.unread = s.unread[wanted.FindStringIndex(s.unread)[1]:]
}

// enter types a line, and waits for the reply and the next prompt.
func (s *terminal) enter(keys, reply string) {
	s.t.Helper()
	s.press(keys + "\r")
	s.expect(reply + `.*?\n[a-z]+> `)
}

// interruptPrompt presses Ctrl-C at a prompt. The editor takes that key over
// from the terminal only after printing the prompt, which an echo proves.
func (s *terminal) interruptPrompt() {
	s.t.Helper()
	s.press("xyzzy")
	s.expect("xyzzy")
	s.press(ctrlC)
	s.expect(`\^C.*cached> `)
}

func (s *terminal) expectExit(code int) {
	s.t.Helper()
	if err := s.cmd.Wait(); s.cmd.ProcessState.ExitCode() != code {
		s.t.Errorf("want exit code %d, got %v", code, err)
	}
}

func TestExitAndCommentsInTheShell(t *testing.T) {
	t.Parallel()
	s := openShell(t, startDaemon(t), "")
	s.press("# echo << END\r")
	s.expect(`END.*\ncached> `)
	s.press("exit\r")
	s.expect("Closing CLI connection")
	s.expectExit(exitOK)
}

func TestLineThatTheTerminalCutsIsNotSent(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("other terminals stop taking keys instead")
	}
	d, line := startDaemon(t), "echo "+strings.Repeat("x", 5000)+"\n"
	for _, command := range [][]string{{"cacheadm", "-p"}, {"env", "TERM=dumb", "cacheadm"}} {
		s := openTerminal(t, "", command[0], append(command[1:], d.flags()...)...)
		s.press(line)
		s.expect("Command not sent: .* cuts lines at 4095 bytes")
	}
}

func openShell(t *testing.T, d *daemon, history string, flags ...string) *terminal {
	t.Helper()
	s := openTerminal(t, history, "cacheadm", d.flags(flags...)...)
	s.expect(`200\r\nWelcome aboard.*cached> `)
	return s
}

func TestShell(t *testing.T) {
	t.Parallel()
	s := openShell(t, startDaemon(t), "")
	s.enter("echo a", `200\r\n<a>`)
	s.enter("", "")
	s.enter("fail", `300\r\nNot now`)
	s.enter(`echo \.`, `100\r\n.*Hint:`)
	s.enter(`echo \x1b[2J`, `<\\x1b\[2J>`)
	s.interruptPrompt()

	s.press("echo << END\r")
	s.expect(`\.\.\. `)
	s.enter("\tindented\r\rEND", `200\r\n<\tindented\r\n\r\n>`)
	s.press("echo << END\rabandoned\r")
	s.interruptPrompt()
	s.enter("echo b", `200\r\n<b>`)

	s.enter("ec\tc", `<c>`)
	s.enter("ban obj.st\t!= 0 &\treq.h\thost ~ é", `<obj.status><!=><0><&&><req.http.host><~><é>`)
	s.press("param.show ban\t\t")
	s.expect(`ban_dups +ban_lurker_age`)
	s.interruptPrompt()

	s.press(ctrlD)
	s.expectExit(exitOK)
}

func TestShellHistory(t *testing.T) {
	t.Parallel()
	d, file := startDaemon(t), filepath.Join(t.TempDir(), "state", "history")
	s := openShell(t, d, file)
	s.enter("echo remembered", "<remembered>")
	s.enter("auth 0123abcd", `500\r\n`)
	s.enter(arrowUp, "<remembered>") // the failed auth closed the connection
	s.press("quit\r")
	s.expectExit(exitOK)

	content, _ := os.ReadFile(file)
	if info, err := os.Stat(file); err != nil || info.Mode().Perm() != 0o600 || strings.Contains(string(content), "auth") {
		t.Errorf("history %q: %v, %v", content, info, err)
	}
	openShell(t, d, file).enter(arrowUp, "<remembered>")
}

func TestShellOutlastsRestart(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	s := openShell(t, d, "")
	d.stop()
	s.enter("echo a", "CLI communication error")
	s.enter("echo b", `Connection failed \(.*\): Connection refused`)
	d.start(t)
	s.enter("echo c", "<c>")
	if err := s.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	s.expectExit(128 + int(syscall.SIGTERM))
}

func TestLongCommandsOnATerminal(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	s := openShell(t, d, "", "-t", "1")
	s.press("ban.now x\r")
	s.expect(`ban.now: waiting (1\.[3-9]|[2-9]|\d\d)`) // well past -t
	<-d.running
	d.release <- struct{}{}
	s.expect(`\r\x1b\[K200\r\n7 objects.*cached> `)

	s.press("ban.now x\r")
	command := <-d.running
	s.press(ctrlC)
	s.expect(`Interrupted.*cached> `)
	<-command.Done()
	s.enter("echo a", "<a>")
	s.enter("hang", "no reply within 1s")
}

func TestInterruptedOneShot(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	s := openTerminal(t, "", "cacheadm", d.flags("ban.now", "x")...)
	<-d.running
	s.press(ctrlC)
	s.expect("Interrupted")
	s.expectExit(exitInterrupted)
}

func TestTerminalAsVarnishadm(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	openTerminal(t, "", "varnishadm", d.flags()...).expect("varnish> ")

	s := openTerminal(t, "", "varnishadm", d.flags("-p")...)
	s.press("ping\r")
	s.expect(`\Aping\r\n200 19      \r\nPONG`)
	s.press(ctrlD)
	s.expectExit(exitOK)
}

func TestWatchIntoAPipe(t *testing.T) {
	t.Parallel()
	cmd := exec.CommandContext(t.Context(), "cacheadm", startDaemon(t).flags("--watch", "--interval", "20ms")...)
	cmd.Env = environment()
	output, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	line, _ := bufio.NewReader(output).ReadString('\n')
	if !strings.Contains(line, "hit rate 75.0%") || strings.Contains(line, "\x1b") {
		t.Errorf("got %q", line)
	}
	_ = cmd.Process.Signal(os.Interrupt)
	if err := cmd.Wait(); err != nil {
		t.Error(err)
	}
}

func TestWatch(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	s := openTerminal(t, "", "cacheadm", d.flags("--watch", "--interval", "20ms")...)
	s.expect(regexp.QuoteMeta(enterScreen))
	s.expect(`hit rate +75\.0% +▆▆▆.*requests/s +\d.*memory +1\.5 MiB +█.*bans +42 `)
	d.stop()
	s.expect("No update: Connection failed")
	d.start(t)
	s.expect("q quits")
	s.press("q")
	s.expect(regexp.QuoteMeta(leaveScreen))
	s.expectExit(exitOK)
}
