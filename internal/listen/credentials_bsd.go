//go:build darwin || freebsd

package listen

import "golang.org/x/sys/unix"

func peerCredentials(fd int) (uid, gid int, ok bool) {
	cred, err := unix.GetsockoptXucred(fd, unix.SOL_LOCAL, unix.LOCAL_PEERCRED)
	if err != nil || cred.Ngroups == 0 {
		return 0, 0, false
	}
	return int(cred.Uid), int(cred.Groups[0]), true
}
