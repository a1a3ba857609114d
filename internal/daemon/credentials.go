package daemon

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"cached/cli"
	"cached/internal/base/fspath"
)

const (
	maxCredentials = 256
	// shortToken is the length below which a token could be guessed.
	shortToken = 16
)

// Credential is a file whose content admits its holder, under a name and with a scope.
type Credential struct {
	cli.Identity
	File string
}

var credentialName = regexp.MustCompile(`^[\w.-]{1,64}$`)

// ParseCredentials reads arguments of the form NAME:SCOPE:FILE.
func ParseCredentials(args []string) ([]Credential, error) {
	if len(args) > maxCredentials {
		return nil, fmt.Errorf("--credential is given more than %d times, which is the limit", maxCredentials)
	}
	var credentials []Credential
	named := make(map[string]bool)
	for _, arg := range args {
		// The errors do not repeat the argument, in case it is a token.
		parts := strings.SplitN(arg, ":", 3)
		if len(parts) < 3 || parts[2] == "" {
			return nil, errors.New("--credential takes NAME:SCOPE:FILE, as in deploy:invalidate:/etc/cached/deploy.token")
		}
		name := parts[0]
		scope, err := cli.ParseScope(parts[1])
		switch {
		case !credentialName.MatchString(name):
			return nil, errors.New("--credential needs a name of 1 to 64 letters, digits, dots, hyphens and underscores")
		case err != nil:
			return nil, fmt.Errorf("--credential %s: %w", name, err)
		case named[name]:
			return nil, fmt.Errorf("--credential %s is given twice", name)
		}
		named[name] = true
		credentials = append(credentials, Credential{cli.Identity{Name: name, Scope: scope}, parts[2]})
	}
	return credentials, nil
}

// openCredentials has the jail note the files. It does not mind one that is
// missing, since an upgrade must not fail for a credential that was withdrawn.
func (d *Daemon) openCredentials() error {
	for _, c := range d.config.Credentials {
		file := d.newSecretFile("a credential is world-readable, so every user of this machine has it")
		var err error
		file.path, err = fspath.Abs(c.File)
		if err != nil {
			return fmt.Errorf("--credential %s: %w", c.Name, err)
		}
		d.own(file)
		d.credentials = append(d.credentials, cli.Credential{Identity: c.Identity, Secret: file.read})
	}
	return nil
}

// checkCredentials finds at the start what would keep a credential from working as it was meant to.
func (d *Daemon) checkCredentials() error {
	logger := d.config.Logger
	owners := make(map[string]string) // by token
	if d.secret != nil {
		secret, _ := d.secret.read() // It has just been loaded.
		owners[string(cli.Token(secret))] = "-S"
	} else if len(d.credentials) > 0 && len(d.config.Admin) > 0 {
		logger.Warn("with -S none the admin port asks for no login, so credentials and their scopes hold only for the API")
	}
	for _, c := range d.credentials {
		secret, err := c.Secret()
		if err != nil {
			return fmt.Errorf("--credential %s: %w", c.Name, err)
		}
		token := cli.Token(secret)
		if other, taken := owners[string(token)]; taken {
			return fmt.Errorf("--credential %s has the same secret as %s, so the two could not be told apart", c.Name, other)
		}
		owners[string(token)] = c.Name
		if len(token) < shortToken {
			logger.Warn("a credential is short enough to be guessed", "name", c.Name, "hint", "openssl rand -hex 32")
		}
		if len(d.config.API) > 0 && bytes.ContainsFunc(token, func(r rune) bool { return r > unicode.MaxASCII || unicode.IsControl(r) }) {
			logger.Warn("a credential is not one line of ASCII, so HTTP clients cannot send it to the API", "name", c.Name, "hint", "openssl rand -hex 32")
		}
	}
	return nil
}
