//go:build !linux

package rig

import "syscall"

// childAttributes keeps a child out of the way of the terminal's Ctrl-C.
func childAttributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }
