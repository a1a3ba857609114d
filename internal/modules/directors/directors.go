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
	"cached/vmod"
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
		Functions: []vmod.Function{vmod.Func1("lookup", vmod.Backend, vmod.Text.Param(""), lookup)},
		Classes: []vmod.Class{
			m.roundRobinClass(), m.fallbackClass(), m.randomClass(), m.hashClass(), m.shardClass(), m.shardParamClass(),
		},
	}
}

func lookup(ctx vmod.Context, name string) vmod.Director {
	if !inHousekeeping(ctx) {
		ctx.Fail("lookup() may only be called from vcl_init / vcl_fini")
		return nil
	}
	for _, d := range txn.Of(ctx).Directors {
		if d.Name() == name {
			return d
		}
	}
	return nil
}

func inHousekeeping(ctx vmod.Context) bool {
	return ctx.In(vmod.SubInit | vmod.SubFini)
}

// hash32 is the last four bytes of the SHA-256, little-endian.
func hash32(text string) uint32 {
	sum := sha256.Sum256([]byte(text))
	return binary.LittleEndian.Uint32(sum[sha256.Size-4:])
}
