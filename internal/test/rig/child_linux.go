package rig

import "syscall"

// childAttributes keeps a child out of the way of the terminal's Ctrl-C, and ends
// it if its owner dies without the chance to.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
