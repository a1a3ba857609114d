// Package directors is VCL's directors module: objects that choose a backend
// by turns, by order, by chance or by a hash.
//
// Hashes and the shard ring are the same as Varnish's, so that caches of both
// kinds in one fleet send a key to the same origin.
//
// A director's members are an immutable snapshot, so choosing takes no lock.
// Edits replace the snapshot under module.edits, the only lock, which also lets
// them refuse a director that would contain itself.
package directors

import (
	"crypto/sha256"
	"encoding/binary"
	"sync"

	"cached/internal/txn"
	"cached/internal/vmod"
)

// module is the state of the module in one VCL.
type module struct {
	edits  sync.Mutex
	params map[string]*shardParam // by name; written only in vcl_init
}

// Module declares the module for one VCL.
func Module() *vmod.Module {
	m := &module{params: make(map[string]*shardParam)}
	return &vmod.Module{
		Name:      "directors",
		Functions: []vmod.Function{vmod.Func2("lookup", vmod.Backend, m.site(), vmod.Text.Param(""), lookup)},
		Classes: []vmod.Class{
			m.roundRobinClass(), m.fallbackClass(), m.randomClass(), m.hashClass(), m.shardClass(), m.shardParamClass(),
		},
	}
}

// site is where in which VCL a call stands.
type site struct {
	module  *module
	program *vmod.Program
	object  string // the name after "new"
}

func (m *module) site() vmod.Param[site] {
	return vmod.FromSite(func(s *vmod.Site) site { return site{m, s.Program, s.Object} })
}

func lookup(ctx *txn.Context, at site, name string) txn.Director {
	if !inHousekeeping(ctx) {
		ctx.Fail("lookup() may only be called from vcl_init / vcl_fini")
		return nil
	}
	for _, d := range at.program.Directors() {
		if d.Name() == name {
			return d
		}
	}
	return nil
}

func inHousekeeping(ctx *txn.Context) bool {
	return ctx.Sub == txn.SubInit || ctx.Sub == txn.SubFini
}

// hash32 is the last four bytes of the SHA-256, little-endian.
func hash32(text string) uint32 {
	sum := sha256.Sum256([]byte(text))
	return binary.LittleEndian.Uint32(sum[sha256.Size-4:])
}
