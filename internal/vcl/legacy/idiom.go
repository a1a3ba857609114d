package legacy

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"cached/internal/vcl/syntax"
)

// replaceIdioms rewrites the statements that Varnish 3 and 4 have in common, and that cannot run here.
func (a *adapter) replaceIdioms(allowsRollback bool) {
	inspectAll(a.tree.Decls, func(n syntax.Node) {
		block, ok := n.(*syntax.Block)
		if !ok {
			return
		}
		for i, stmt := range block.Stmts {
			switch s := stmt.(type) {
			case *syntax.InlineC:
				if header, ok := ttlHeader(s.Source()); ok {
					a.warnings.add(s, "This inline C is not run. It is taken to set beresp.ttl to the seconds in the header "+header+".")
					block.Stmts[i] = generatedStmts(fmt.Sprintf(
						`set beresp.ttl = %s.duration(regsub(beresp.http.%s, "^\s*(\d*).*", "0\1s"), 0s);`, a.std(s), header))[0]
				} else if setsClientIP.MatchString(s.Source()) {
					panic(syntax.Errorf(s, "Inline-C not allowed").Hintf("This code seems to replace client.ip, which every ACL then trusts. " +
						"Have your proxy send a PROXY header, or test the address where it is needed: " +
						`std.ip(req.http.X-Real-IP, "0.0.0.0", resolve = false) ~ ACL. Only your proxy may be able to set that header.`))
				}
			case *syntax.Command:
				if allowsRollback && nameKey(s.Name) == "rollback" && len(s.Args) == 0 {
					a.warnings.add(s, "rollback is now std.rollback(req).")
					block.Stmts[i] = do(s, a.std(s)+".rollback", variable(s, "req"))
				}
			}
		}
	})
	if a.ownStd != nil {
		first := 0
		if a.tree.Versioned() {
			first = 1
		}
		a.tree.Decls = slices.Insert(a.tree.Decls, first, syntax.Decl(a.ownStd))
	}
}

var (
	blankInC     = regexp.MustCompile(`(?s)/\*.*?\*/|//[^\n]*|\s+`)
	setsClientIP = regexp.MustCompile(`(?s)VRT_r_client_ip.*inet_pton|inet_pton.*VRT_r_client_ip`)
	// ttlFromHeader matches, without its blanks, the C with which recipes took a TTL from a header
	// before std.duration existed. It matches the whole block, so that nothing else is lost.
	ttlFromHeader = regexp.MustCompile(`^C\{(?:const)?char\*(?P<variable>\w+);` +
		`(?:(?:static)?conststructgethdr_s\w+=\{` + headerInC + `\};(?P<variable>\w+)=VRT_GetHdr\(ctx,&\w+\);` +
		`|(?P<variable>\w+)=VRT_GetHdr\(sp,` + headerInC + `\);)` +
		`VRT_l_beresp_ttl\((?:sp|ctx),atoi\((?P<variable>\w+)\)\);\}C$`)
)

// headerInC is a header's name and colon, after their length in octal.
const headerInC = `HDR_BERESP,"\\(?P<length>[0-7]{3})(?P<header>[A-Za-z][\w-]*):"`

// ttlHeader returns the header from which a block of C sets the TTL, if that is all that it does.
func ttlHeader(source string) (header string, ok bool) {
	parts := map[string]string{}
	for i, text := range ttlFromHeader.FindStringSubmatch(blankInC.ReplaceAllString(source, "")) {
		name := ttlFromHeader.SubexpNames()[i]
		if text == "" {
			continue
		}
		if earlier := parts[name]; earlier != "" && earlier != text {
			return "", false
		}
		parts[name] = text
	}
	length, err := strconv.ParseInt(parts["length"], 8, 0)
	return parts["header"], err == nil && int(length) == len(parts["header"])+1
}
