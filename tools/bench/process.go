package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	serverCore = "0"
	loadCore   = "1"
	bothCores  = serverCore + "," + loadCore
)

func pinned(cores string, command []string) []string {
	return append([]string{"taskset", "-c", cores}, command...)
}

// pinSelf confines this process, and so its children, to one core.
func pinSelf(core string) {
	out, err := exec.Command("taskset", "-a", "-p", "-c", core, strconv.Itoa(os.Getpid())).CombinedOutput()
	if err != nil {
		fail(fmt.Errorf("pinning to core %s: %w: %s", core, err, out))
	}
}

// family returns a process and its children, where Varnish and nginx do their work.
func family(pid int) []int {
	pids := []int{pid}
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, list := range lists {
		text, _ := os.ReadFile(list) // a thread may have ended
		for word := range strings.FieldsSeq(string(text)) {
			if child, err := strconv.Atoi(word); err == nil {
				pids = append(pids, child)
			}
		}
	}
	return pids
}

func killFamily(parent int) {
	for _, pid := range family(parent) {
		_ = unix.Kill(pid, unix.SIGKILL) // it may be gone already
	}
}

// cpu returns the user and system time that the server has used.
func (s *server) cpu() time.Duration {
	var total time.Duration
	for _, pid := range family(s.Pid()) {
		// This is how Linux names the clock of clock_getcpuclockid(3).
		clock := int32(^pid<<3 | 2)
		var used unix.Timespec
		if unix.ClockGettime(clock, &used) == nil {
			total += time.Duration(used.Nano())
		}
	}
	return total
}

// cpuOf returns the CPU time that the server uses while do runs.
func (s *server) cpuOf(do func()) time.Duration {
	before := s.cpu()
	do()
	return s.cpu() - before
}

// awaitIdle returns once the server has done what a fill leaves for later:
// writing to disk, collecting garbage and giving memory back.
func (s *server) awaitIdle(quiet time.Duration) {
	poll("the server to be idle", 0, func() bool {
		return s.cpuOf(func() { time.Sleep(quiet) }) < quiet/50
	})
}

// resident returns the server's anonymous resident memory in bytes, which
// leaves out program text and the shared-memory log.
func (s *server) resident() float64 {
	var total float64
	for _, pid := range family(s.Pid()) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // a child may have ended
		if _, rest, ok := strings.Cut(string(status), "RssAnon:"); ok {
			kib, _ := strconv.ParseFloat(strings.Fields(rest)[0], 64)
			total += kib * 1024
		}
	}
	return total
}
