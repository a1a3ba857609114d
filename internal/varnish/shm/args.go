package shm

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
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
			args.Admin, err = parseAdmin(args.Admin, text)
			if err != nil {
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

// An indexEntry is a segment as a reader finds it in an index.
type indexEntry struct {
	file           string
	offset, length int64
	class, ident   string
}

// readIndex returns the segments that an area lists and has not withdrawn.
// It skips lines that name no segment, and a last line still being written.
func readIndex(area string) ([]indexEntry, error) {
	text, err := os.ReadFile(filepath.Join(area, indexName))
	if err != nil {
		return nil, err
	}
	var added []indexEntry
	withdrawn := make(map[indexEntry]bool)
	for line := range strings.Lines(string(text)) {
		var sign string
		var e indexEntry
		_, err := fmt.Sscan(line, &sign, &e.file, &e.offset, &e.length, &e.class, &e.ident)
		switch {
		case err != nil || !strings.HasSuffix(line, "\n"):
		case sign == "+":
			added = append(added, e)
		case sign == "-":
			withdrawn[e] = true
		}
	}
	return slices.DeleteFunc(added, func(e indexEntry) bool { return withdrawn[e] }), nil
}

// readText returns the NUL-terminated text in a segment.
func (e indexEntry) readText(area string) (string, error) {
	file, err := os.OpenInRoot(area, e.file)
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.NewSectionReader(file, e.offset, min(max(e.length, 0), maxArgSize)))
	if err != nil {
		return "", err
	}
	text, _, terminated := bytes.Cut(data, []byte{0})
	if !terminated {
		return "", fmt.Errorf("%s: argument %s is cut short, or longer than %d bytes", area, e.ident, maxArgSize)
	}
	return string(text), nil
}
