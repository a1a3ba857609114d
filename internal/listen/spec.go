package listen

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os/user"
	"regexp"
	"runtime"
	"strconv"
	"strings"

	"cached/internal/wire/endpoint"
)

var validName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]*$`)

// Spec is one -a argument.
type Spec struct {
	Name     string // empty when the argument gives none
	Endpoint string // as written: an address, or the path or @name of a Unix socket
	Proxy    bool   // connections start with a PROXY header
	TLS      bool
	Frontend Frontend // as the file of -A sets it

	// For Unix sockets; the zero values leave the system's choice alone.
	User, Group string
	Mode        fs.FileMode
}

// Unix reports whether the endpoint is a Unix socket.
func (s Spec) Unix() bool { return s.hasFile() || strings.HasPrefix(s.Endpoint, "@") }

// hasFile tells a Unix socket with a path from an abstract one, which has only a name.
func (s Spec) hasFile() bool { return strings.HasPrefix(s.Endpoint, "/") }

// ParseSpec reads an argument of one of these forms:
//
//	[name=][host][:port[-port]][,HTTP|PROXY][,https|TLS]
//	[name=]/path[,HTTP|PROXY][,https|TLS][,user=U][,group=G][,mode=M]
//	[name=]@abstract[,HTTP|PROXY][,https|TLS]
//
//nolint:staticcheck // The error texts are Varnish's, capitals included.
func ParseSpec(arg string) (Spec, error) {
	var s Spec
	parts := strings.Split(arg, ",")
	s.Endpoint = strings.TrimSpace(parts[0])
	if name, rest, named := strings.Cut(s.Endpoint, "="); named {
		if !validName.MatchString(name) {
			return Spec{}, fmt.Errorf("invalid -a name %q=[...]", name)
		}
		if rest == "" && len(parts) == 1 {
			return Spec{}, fmt.Errorf("Empty named -a argument %q", arg)
		}
		s.Name, s.Endpoint = name, rest
	}
	if err := s.checkEndpoint(); err != nil {
		return Spec{}, err
	}
	var framed bool // HTTP or PROXY was given
	for _, part := range parts[1:] {
		part = strings.TrimSpace(part)
		if key, value, isOption := strings.Cut(part, "="); isOption {
			if err := s.setOption(key, value); err != nil {
				return Spec{}, err
			}
			continue
		}
		var repeated bool
		switch protocol := strings.ToLower(part); protocol {
		case "http", "http/1", "proxy":
			repeated, framed, s.Proxy = framed, true, protocol == "proxy"
		case "https", "tls":
			repeated, s.TLS = s.TLS, true
		default:
			return Spec{}, fmt.Errorf("Unknown protocol '%s'", part)
		}
		if repeated {
			return Spec{}, fmt.Errorf("Too many protocol sub-args in -a (%s)", part)
		}
	}
	return s, nil
}

func (s Spec) checkEndpoint() error {
	switch {
	case s.Endpoint == "":
		return errors.New("-a needs an address, a :port or the path of a socket")
	case s.Unix() && len(s.Endpoint) > endpoint.MaxPathLength:
		return fmt.Errorf("-a %s: Path too long for a Unix domain socket", s.Endpoint)
	case s.Endpoint == "@":
		return errors.New("-a @ needs the name of an abstract socket")
	case s.Unix() && !s.hasFile() && runtime.GOOS != "linux":
		return fmt.Errorf("-a %s: only Linux has abstract sockets", s.Endpoint)
	case s.Unix():
		return nil
	case strings.Contains(s.Endpoint, "/"):
		return fmt.Errorf("Unix domain socket addresses must be absolute paths in -a (%s)", s.Endpoint)
	}
	if _, _, err := s.address(); err != nil {
		return fmt.Errorf("-a %s: %w", s.Endpoint, err)
	}
	return nil
}

var portRange = regexp.MustCompile(`^(.*[: ](\d+))-(\d+)$`)

// address returns the host with its first port, and the last port.
//
//nolint:staticcheck // The error texts are Varnish's, capitals included.
func (s Spec) address() (first endpoint.Endpoint, last uint16, err error) {
	port := uint16(endpoint.HTTPPort)
	if s.TLS {
		port = endpoint.HTTPSPort
	}
	parts := portRange.FindStringSubmatch(s.Endpoint)
	if parts == nil {
		first, err = endpoint.Parse(s.Endpoint, port)
		return first, first.Port, err
	}
	low, _ := strconv.ParseUint(parts[2], 10, 64) // A number that is too long reads as the largest.
	high, _ := strconv.ParseUint(parts[3], 10, 64)
	switch {
	case low == 0:
		return first, 0, errors.New("Range start cannot be 0")
	case low > high:
		return first, 0, errors.New("Range start higher than range end")
	case high > math.MaxUint16:
		return first, 0, errors.New("Range end higher than 65535")
	}
	first, err = endpoint.Parse(parts[1], port)
	return first, uint16(high), err
}

//nolint:staticcheck // The error texts are Varnish's, capitals included.
func (s *Spec) setOption(key, value string) (err error) {
	if !s.Unix() {
		return fmt.Errorf("Invalid sub-arg %s=%s for IP addresses in -a", key, value)
	}
	if !s.hasFile() {
		return fmt.Errorf("Invalid sub-arg %s=%s in -a: an abstract socket has no permissions, and every local user can connect to it", key, value)
	}
	var repeated bool
	switch key {
	case "user":
		repeated, s.User = s.User != "", value
	case "group":
		repeated, s.Group = s.Group != "", value
	case "mode":
		repeated = s.Mode != 0
		s.Mode, err = parseMode(value)
	default:
		return fmt.Errorf("Invalid sub-arg %s=%s in -a", key, value)
	}
	switch {
	case repeated:
		return fmt.Errorf("Too many %s sub-args in -a (%s=%s)", key, key, value)
	case value == "":
		return fmt.Errorf("Empty %s sub-arg in -a", key)
	case err != nil:
		return err
	}
	_, _, err = s.owner()
	return err
}

//nolint:staticcheck // The error texts are Varnish's, capitals included.
func parseMode(text string) (fs.FileMode, error) {
	mode, err := strconv.ParseInt(text, 8, 64)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return 0, fmt.Errorf("Cannot parse mode sub-arg %s in -a: too large", text)
	case err != nil:
		return 0, fmt.Errorf("Invalid mode sub-arg %s in -a", text)
	case mode <= 0 || mode > int64(fs.ModePerm):
		return 0, fmt.Errorf("Mode sub-arg %s out of range in -a", text)
	}
	return fs.FileMode(mode), nil
}

// owner returns the numbers of the socket's user and group, or -1 for each
// that is not set.
//
//nolint:staticcheck // The error texts are Varnish's, capitals included.
func (s Spec) owner() (uid, gid int, err error) {
	uid, gid = -1, -1
	if s.User != "" {
		u, err := user.Lookup(s.User)
		if err == nil {
			uid, err = strconv.Atoi(u.Uid)
		}
		if err != nil {
			return 0, 0, fmt.Errorf("Unknown user %s in -a", s.User)
		}
	}
	if s.Group != "" {
		g, err := user.LookupGroup(s.Group)
		if err == nil {
			gid, err = strconv.Atoi(g.Gid)
		}
		if err != nil {
			return 0, 0, fmt.Errorf("Unknown group %s in -a", s.Group)
		}
	}
	return uid, gid, nil
}
