package main

import (
	"errors"
	"time"

	"cached/internal/varnish/shm"
)

// locatePoll is how often to look for a daemon that is still starting.
const locatePoll = 50 * time.Millisecond

// A location says where a daemon listens, and which file holds its secret.
type location struct {
	addresses  []string
	secretFile string // "" if there is none
}

// locateInstance reads what a local daemon, cached or Varnish, has published in
// its work directory. It waits up to wait for one to appear.
func locateInstance(name string, wait time.Duration) (location, error) {
	start := time.Now()
	args, err := shm.ReadArgs(name)
	for errors.Is(err, shm.ErrNotRunning) && time.Since(start) < wait {
		time.Sleep(locatePoll)
		args, err = shm.ReadArgs(name)
	}
	if err != nil {
		return location{}, complainf("Could not get hold of varnishd, is it running?\n%v", err)
	}
	if len(args.Admin) == 0 {
		return location{}, complaint("No -T in shared memory")
	}
	where := location{secretFile: args.Secret}
	for _, address := range args.Admin {
		where.addresses = append(where.addresses, address.String())
	}
	return where, nil
}
