package jail

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"cached/internal/base/fdpass"
)

// State describes a jail that has been entered to the process that takes over.
type State struct {
	Account Account
	// HasOpener says that the daemon has given up root, and Grants what it can open all the same.
	HasOpener bool
	Grants    []grant
}

// Share adds the way to the opener to files, and returns what [Inherit] takes.
func (j *Jail) Share(files *fdpass.Files) *State {
	if j == nil {
		return nil
	}
	if j.opener != nil {
		files.Add(OpenerName, j.opener.socket)
	}
	return &State{j.Account, j.opener != nil, j.grants}
}

// Inherit returns the jail that another process has shared, in which this one has been all along.
func Inherit(state *State, files *fdpass.Files) (*Jail, error) {
	if state == nil {
		return nil, nil
	}
	j := &Jail{Account: state.Account, grants: state.Grants, entered: true}
	if !state.HasOpener {
		return j, nil
	}
	if err := checkAuthorities(); err != nil {
		return nil, err
	}
	file, err := files.Take(OpenerName)
	if err != nil {
		return nil, err
	}
	socket, err := fdpass.Socket(file)
	j.opener = &opener{socket: socket}
	return j, err
}

// checkAuthorities finds the certificates that Enter has read as root. Go would pass over them in
// silence, and then trust no backend.
func checkAuthorities() error {
	for _, name := range append(filepath.SplitList(os.Getenv("SSL_CERT_DIR")), os.Getenv("SSL_CERT_FILE")) {
		if err := unix.Access(name, unix.R_OK); errors.Is(err, fs.ErrPermission) {
			return fmt.Errorf("the daemon's user cannot read the certificate authorities in %s", name)
		}
	}
	return nil
}

// Disown leaves the opener to another process. This one can use it until Close, which then does not end it.
func (j *Jail) Disown() {
	if j != nil {
		j.disowned = true
	}
}
