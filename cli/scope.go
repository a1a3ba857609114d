package cli

import (
	"cmp"
	"fmt"
	"slices"

	"cached/proto"
)

// Scope is what a peer may do. Each scope includes those before it.
type Scope string

// The scopes.
const (
	// ScopeRead looks at the cache, but not at its visitors' credentials.
	ScopeRead Scope = "read"
	// ScopeInvalidate also removes objects.
	ScopeInvalidate Scope = "invalidate"
	// ScopeAdmin does everything.
	ScopeAdmin Scope = "admin"
)

// Scopes lists the scopes, from the narrowest.
func Scopes() []Scope { return []Scope{ScopeRead, ScopeInvalidate, ScopeAdmin} }

// ParseScope returns the scope of that name.
func ParseScope(name string) (Scope, error) {
	if !slices.Contains(Scopes(), Scope(name)) {
		return "", fmt.Errorf("the scope must be %s, %s or %s", ScopeRead, ScopeInvalidate, ScopeAdmin)
	}
	return Scope(name), nil
}

// Allows reports whether a peer with this scope may do what needs another. What
// declares no scope needs [ScopeAdmin].
func (s Scope) Allows(needed Scope) bool {
	return slices.Index(Scopes(), s) >= slices.Index(Scopes(), cmp.Or(needed, ScopeAdmin))
}

// Identity is who a peer has proved to be.
type Identity struct {
	// Name is that of its credential. It is empty for the main secret, and where no login is needed.
	Name  string
	Scope Scope
}

// At names the peer for a record: "deploy@192.0.2.1:4711", or the address alone.
func (id Identity) At(peer string) string {
	if id.Name == "" {
		return peer
	}
	return id.Name + "@" + peer
}

// Require returns an [Error] that names what was asked for, unless the scope allows it.
func (id Identity) Require(what string, needed Scope) error {
	if refusal := id.refuse(what, needed); refusal != nil {
		return refusal
	}
	return nil
}

func (id Identity) refuse(what string, needed Scope) *Error {
	if id.Scope.Allows(needed) {
		return nil
	}
	return &Error{proto.StatusAuth, fmt.Sprintf("Not allowed: %s needs the scope %s, and the credential %s has %s.\n", what, cmp.Or(needed, ScopeAdmin), id.Name, id.Scope)}
}
