// Package uuid is the VCL module that makes the identifiers of RFC 9562. It holds no state.
package uuid

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/google/uuid"

	"cached/vmod"
)

// Module declares uuid.
func Module() *vmod.Module {
	namespace, name := vmod.Text.Param("namespace"), vmod.Text.Param("name")
	return &vmod.Module{Name: "uuid", Functions: []vmod.Function{
		vmod.Func0("uuid", vmod.Text, fromTime),
		vmod.Func0("uuid_v1", vmod.Text, fromTime),
		vmod.Func2("uuid_v3", vmod.String, namespace, name, fromName(uuid.NewMD5)),
		vmod.Func0("uuid_v4", vmod.Text, func(vmod.Context) string { return uuid.NewString() }),
		vmod.Func2("uuid_v5", vmod.String, namespace, name, fromName(uuid.NewSHA1)),
	}}
}

// ticksTo1970 counts steps of 100 ns from the start of the Gregorian calendar.
const ticksTo1970 = 122192928000000000

// fromTime makes a version 1 identifier. Its node is random, since the library's would
// tell visitors the machine's hardware address, and is the same in many containers.
func fromTime(vmod.Context) string {
	id, ticks := uuid.New(), uint64(time.Now().UnixNano()/100+ticksTo1970) //nolint:gosec // It is after 1582.
	const version = 1 << 12
	binary.BigEndian.PutUint64(id[:], ticks<<32|ticks>>32&0xffff<<16|version|ticks>>48&0xfff)
	id[10] |= 1 // No network card has this bit.
	return id.String()
}

var namespaces = map[string]uuid.UUID{
	"nil": uuid.Nil, "ns:DNS": uuid.NameSpaceDNS, "ns:URL": uuid.NameSpaceURL, "ns:OID": uuid.NameSpaceOID, "ns:X500": uuid.NameSpaceX500,
}

func fromName(hash func(uuid.UUID, []byte) uuid.UUID) func(vmod.Context, string, string) vmod.Str {
	return func(ctx vmod.Context, namespace, name string) vmod.Str {
		space, ok := namespaces[namespace]
		if !ok {
			var err error
			if space, err = uuid.Parse(namespace); err != nil {
				ctx.WriteLog(vmod.TagError, fmt.Sprintf("uuid: the namespace %.50q is not a UUID, nil, ns:DNS, ns:URL, ns:OID or ns:X500", namespace))
				return vmod.Str{}
			}
		}
		return vmod.Set(hash(space, []byte(name)).String())
	}
}
