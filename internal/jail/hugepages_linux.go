package jail

import "golang.org/x/sys/unix"

// allowHugePages applies to the whole process, and to the programs that it starts.
func allowHugePages(allow bool) error {
	disable := uintptr(1)
	if allow {
		disable = 0
	}
	return unix.Prctl(unix.PR_SET_THP_DISABLE, disable, 0, 0, 0)
}
