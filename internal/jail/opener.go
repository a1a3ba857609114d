package jail

import (
	"encoding/binary"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// OpenerName is the name under which the program must call ServeOpener. Go cannot
// fork, so the opener is the same program run again.
const OpenerName = "cached-opener"

// The opener reads an Account and then the grants from its standard input. The
// rest passes over a socket: a grant's number one way, and a status the other.
const openerSocket = 3

// A status is zero, an error number, or one of these.
const (
	statusPlanted   = 255
	statusIrregular = 254
)

func statusOf(err error) byte {
	switch errno, isErrno := errors.AsType[syscall.Errno](err); {
	case err == nil:
		return 0
	case isErrno:
		return byte(errno)
	case errors.Is(err, errPlanted):
		return statusPlanted
	}
	return statusIrregular
}

func errorOf(status byte) error {
	switch status {
	case 0:
		return nil
	case statusPlanted:
		return errPlanted
	case statusIrregular:
		return errIrregular
	}
	return syscall.Errno(status)
}

// An opener is the daemon's end of that process.
type opener struct {
	process *exec.Cmd
	input   io.Closer
	setup   *gob.Encoder
	socket  *net.UnixConn
}

func startOpener(account Account) (*opener, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, err
	}
	o := &opener{socket: ours, process: &exec.Cmd{
		Path: program, Args: []string{OpenerName}, ExtraFiles: []*os.File{theirs},
		Env:         []string{"GOMAXPROCS=1", "GORACE=atexit_sleep_ms=0"},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true}, // out of the terminal's reach
	}}
	input, err := o.process.StdinPipe()
	if err == nil {
		err = o.process.Start()
	}
	if err = errors.Join(err, theirs.Close()); err != nil {
		return nil, errors.Join(err, ours.Close())
	}
	o.input, o.setup = input, gob.NewEncoder(input)
	if err = o.setup.Encode(account); err == nil {
		_, err = o.receive()
	}
	if err != nil {
		return nil, errors.Join(err, o.close())
	}
	return o, nil
}

func socketPair() (*net.UnixConn, *os.File, error) {
	syscall.ForkLock.RLock()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err == nil {
		unix.CloseOnExec(pair[0])
		unix.CloseOnExec(pair[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), OpenerName), os.NewFile(uintptr(pair[1]), OpenerName)
	defer ours.Close()
	conn, err := net.FileConn(ours)
	if err != nil {
		return nil, nil, errors.Join(err, theirs.Close())
	}
	return conn.(*net.UnixConn), theirs, nil
}

// seal tells the opener all that it may ever open.
func (o *opener) seal(grants []grant) error {
	return errors.Join(o.setup.Encode(grants), o.input.Close())
}

func (o *opener) open(number int, name string) (*os.File, error) {
	_ = binary.Write(o.socket, binary.BigEndian, uint32(number)) // If it has ended, receive says so.
	fds, err := o.receive()
	if err == nil && len(fds) == 0 {
		err = unix.EMFILE // The system drops a descriptor for which we have no room.
	}
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	return os.NewFile(uintptr(fds[0]), name), nil
}

func (o *opener) receive() (fds []int, err error) {
	status, control := make([]byte, 1), make([]byte, unix.CmsgSpace(4))
	n, controlSize, _, _, err := o.socket.ReadMsgUnix(status, control)
	if n <= 0 {
		return nil, fmt.Errorf("the process %s has ended: %w", OpenerName, err)
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:controlSize]); len(messages) > 0 {
		return unix.ParseUnixRights(&messages[0])
	}
	return nil, errorOf(status[0])
}

func (o *opener) close() error {
	_ = o.input.Close() // unless seal has
	err := o.socket.Close()
	_ = o.process.Wait() // It has no more to tell.
	return err
}

// ServeOpener is the opener's whole life. It returns when the daemon has ended.
func ServeOpener() {
	// Those who signal the daemon by its name hit us too.
	signal.Ignore(syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM)
	runtime.LockOSThread() // Capabilities belong to a thread.
	socket, setup := os.NewFile(openerSocket, "daemon"), gob.NewDecoder(os.Stdin)
	answer := func(err error, rights []byte) {
		_ = unix.Sendmsg(openerSocket, []byte{statusOf(err)}, rights, nil, 0) // If the daemon has ended, the next read says so.
	}
	var account Account
	var grants []grant
	if err := setup.Decode(&account); err != nil {
		return
	}
	err := account.becomeOpener()
	answer(err, nil)
	if err != nil {
		return
	}
	if err := setup.Decode(&grants); err != nil {
		return
	}
	for {
		var number uint32
		if err := binary.Read(socket, binary.BigEndian, &number); err != nil || int64(number) >= int64(len(grants)) {
			return
		}
		file, err := account.openGuarded(grants[number])
		if err != nil {
			answer(err, nil)
			continue
		}
		answer(nil, unix.UnixRights(int(file.Fd())))
		_ = file.Close()
	}
}
