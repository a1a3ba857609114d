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

	"cached/internal/base/fdpass"
)

// OpenerName is the name under which the program must call ServeOpener. Go cannot
// fork, so the opener is the same program run again.
const OpenerName = "cached-opener"

// The opener reads an Account and then the grants from its standard input. The
// rest passes over a socket, which two daemons share during an upgrade. So each grant's
// number comes with a socket of its own, for the status and the file.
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
	process *exec.Cmd // nil if an earlier daemon has started it
	input   io.Closer
	setup   *gob.Encoder
	socket  *net.UnixConn
}

func startOpener(account Account) (*opener, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	ours, theirs, err := fdpass.Pair()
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
		_, err = receive(o.socket)
	}
	if err != nil {
		return nil, errors.Join(err, o.close())
	}
	return o, nil
}

// seal tells the opener all that it may ever open.
func (o *opener) seal(grants []grant) error {
	return errors.Join(o.setup.Encode(grants), o.input.Close())
}

func (o *opener) open(number int, name string) (*os.File, error) {
	file, err := o.ask(number)
	if err == nil && file == nil {
		err = unix.EMFILE // The system drops a descriptor for which we have no room.
	}
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	return file, nil
}

func (o *opener) ask(number int) (*os.File, error) {
	ours, theirs, err := fdpass.Pair()
	if err != nil {
		return nil, err
	}
	defer ours.Close()
	// If the opener has ended, receive says so.
	_, _, _ = o.socket.WriteMsgUnix(binary.BigEndian.AppendUint32(nil, uint32(number)), unix.UnixRights(int(theirs.Fd())), nil)
	_ = theirs.Close()
	return receive(ours)
}

func receive(socket *net.UnixConn) (*os.File, error) {
	status, control := make([]byte, 1), make([]byte, unix.CmsgSpace(4))
	n, controlSize, _, _, err := socket.ReadMsgUnix(status, control)
	if n <= 0 {
		return nil, fmt.Errorf("the process %s has ended: %w", OpenerName, err)
	}
	return fdpass.FileIn(control[:controlSize]), errorOf(status[0])
}

func (o *opener) close() error {
	err := o.socket.Close()
	if o.process != nil {
		_ = o.input.Close()  // unless seal has
		_ = o.process.Wait() // It has no more to tell.
	}
	return err
}

// answer leaves a daemon that has ended to the next read.
func answer(socket int, err error, file *os.File) {
	var rights []byte
	if file != nil {
		defer file.Close()
		rights = unix.UnixRights(int(file.Fd()))
	}
	_ = unix.Sendmsg(socket, []byte{statusOf(err)}, rights, nil, 0)
}

// ServeOpener is the opener's whole life. It returns when the daemon has ended.
func ServeOpener() {
	// Those who signal the daemon by its name hit us too.
	signal.Ignore(syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM)
	runtime.LockOSThread() // Capabilities belong to a thread.
	setup := gob.NewDecoder(os.Stdin)
	var account Account
	var grants []grant
	if err := setup.Decode(&account); err != nil {
		return
	}
	err := account.becomeOpener()
	answer(openerSocket, err, nil)
	if err != nil {
		return
	}
	if err := setup.Decode(&grants); err != nil {
		return
	}
	for request, control := make([]byte, 4), make([]byte, unix.CmsgSpace(4)); ; {
		n, controlSize, _, _, err := unix.Recvmsg(openerSocket, request, control, 0)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		number, reply := binary.BigEndian.Uint32(request), fdpass.FileIn(control[:controlSize])
		if n != len(request) || reply == nil || int64(number) >= int64(len(grants)) {
			return
		}
		file, err := account.openGuarded(grants[number])
		answer(int(reply.Fd()), err, file)
		_ = reply.Close()
	}
}
