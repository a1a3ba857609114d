// Package unix is the VCL module that tells who is at the other end of a Unix
// socket. It holds no state.
package unix

import (
	"os/user"
	"strconv"

	"cached/internal/observe/txlog"
	"cached/internal/txn"
	"cached/vmod"
)

// unknown is the number of a user or a group that cannot be found out.
const unknown = -1

// Module declares unix.
func Module() *vmod.Module {
	functions := []vmod.Function{
		vmod.Func0("uid", vmod.Int, uid),
		vmod.Func0("gid", vmod.Int, gid),
		vmod.Func0("user", vmod.String, func(ctx vmod.Context) vmod.Str { return name(ctx, uid(ctx), userName) }),
		vmod.Func0("group", vmod.String, func(ctx vmod.Context) vmod.Str { return name(ctx, gid(ctx), groupName) }),
	}
	for i, f := range functions {
		functions[i] = f.MeantFor(vmod.ClientSubs | vmod.BackendSubs)
	}
	return &vmod.Module{Name: "unix", Functions: functions}
}

func uid(ctx vmod.Context) int64 {
	id, _ := credentials(ctx)
	return int64(id)
}

func gid(ctx vmod.Context) int64 {
	_, id := credentials(ctx)
	return int64(id)
}

func credentials(ctx vmod.Context) (uid, gid int) {
	tx := txn.Of(ctx)
	if tx.Session == nil {
		ctx.Fail("vmod unix failure: may not be called in vcl_init or vcl_fini")
		return unknown, unknown
	}
	uid, gid, ok := tx.Session.Credentials()
	switch {
	case ok:
		return uid, gid
	case tx.Session.Local.Port() != 0:
		ctx.WriteLog(vmod.TagError, "vmod unix error: not listening on a Unix domain socket")
	default:
		ctx.WriteLog(vmod.TagError, "vmod unix error: could not read peer credentials: the connection is closed")
	}
	return unknown, unknown
}

func name(ctx vmod.Context, id int64, lookup func(id string) (string, error)) vmod.Str {
	if id == unknown {
		return vmod.Str{}
	}
	name, err := lookup(strconv.FormatInt(id, 10))
	if err != nil {
		txn.Of(ctx).Log.Printf(txlog.VCLError, "vmod unix error: could not read peer credentials: %v", err)
		return vmod.Str{}
	}
	return vmod.Set(name)
}

func userName(id string) (string, error) {
	u, err := user.LookupId(id)
	if err != nil {
		return "", err
	}
	return u.Username, nil
}

func groupName(id string) (string, error) {
	g, err := user.LookupGroupId(id)
	if err != nil {
		return "", err
	}
	return g.Name, nil
}
