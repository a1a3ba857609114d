package shm

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"
)

// maxArgSize bounds what ReadArgs reads of one argument.
const maxArgSize = 64 << 10

// ErrNotRunning is the error, wrapped, when a work directory has no live daemon.
var ErrNotRunning = errors.New("no daemon is running")

// Args is what a daemon publishes of its command line, so that an admin client
// needs only the name of its work directory.
type Args struct {
	Identity string           // -i
	Admin    []netip.AddrPort // where -T listens; empty if it does not
	Secret   string           // absolute path of the -S file; empty without authentication
}

func (args Args) write(a *area) error {
	var admin strings.Builder
	for _, address := range args.Admin {
		fmt.Fprintf(&admin, "%s %d\n", address.Addr().Unmap(), address.Port())
	}
	for _, arg := range [][2]string{{"-i", args.Identity}, {"-S", args.Secret}, {"-T", admin.String()}} {
		flag, text := arg[0], arg[1]
		if text == "" && flag != "-i" {
			continue
		}
		if _, err := a.add("Arg", flag, len(text)+1, func(data []byte) { copy(data, text) }); err != nil {
			return err
		}
	}
	return nil
}

// ReadArgs returns the arguments of the daemon, cached or Varnish, that runs
// with this value of -n. For a name that is not an absolute path it looks both
// in the system's directory and in the user's private one.
func ReadArgs(name string) (Args, error) { return systemPlaces().readArgs(name) }

func (p places) readArgs(name string) (Args, error) {
	candidates := p.candidates(name)
	var failure error
	for _, dir := range candidates {
		args, err := readArgs(dir)
		switch {
		case err == nil:
			return args, nil
		case failure != nil, errors.Is(err, fs.ErrNotExist), abandoned(filepath.Join(dir, pidName)):
		case errors.Is(err, fs.ErrPermission):
			failure = fmt.Errorf("%w (run as root or as a member of the daemon's group, or give -T and -S)", err)
		default:
			failure = err
		}
	}
	if failure == nil {
		failure = fmt.Errorf("%w in %s", ErrNotRunning, strings.Join(candidates, " or "))
	}
	return Args{}, failure
}

func readArgs(dir string) (Args, error) {
	mgt := filepath.Join(dir, mgtName)
	listed, err := readIndex(mgt)
	if err != nil {
		return Args{}, err
	}
	if abandoned(filepath.Join(dir, pidName)) {
		return Args{}, fs.ErrNotExist
	}
	var args Args
	for _, entry := range listed {
		if entry.class != "Arg" {
			continue
		}
		text, err := entry.readText(mgt)
		if err != nil {
			return Args{}, err
		}
		switch entry.ident {
		case "-i":
			args.Identity = text
		case "-S":
			args.Secret = text
		case "-T":
			if args.Admin, err = parseAdmin(args.Admin, text); err != nil {
				return Args{}, fmt.Errorf("%s: %w", mgt, err)
			}
		}
	}
	return args, nil
}

// parseAdmin appends the addresses in lines of the form "address port".
func parseAdmin(addresses []netip.AddrPort, text string) ([]netip.AddrPort, error) {
	for line := range strings.Lines(text) {
		host, service, _ := strings.Cut(strings.TrimSpace(line), " ")
		addr, badAddr := netip.ParseAddr(host)
		port, badPort := strconv.ParseUint(service, 10, 16)
		if badAddr != nil || badPort != nil {
			return nil, fmt.Errorf("malformed admin address %q", line)
		}
		addresses = append(addresses, netip.AddrPortFrom(addr, uint16(port)))
	}
	return addresses, nil
}
