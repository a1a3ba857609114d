package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"slices"

	"cached/cli"
	"cached/internal/base/escape"
	"cached/internal/listen"
)

func (h *handlers) tlsCommands() []cli.Command {
	change := func(run func(*cli.Call) error) handler { return h.changing(h.withTLS(run)) }
	return []cli.Command{{
		Name: "tls.cert.load", Scope: cli.ScopeAdmin, MinArgs: 1, MaxArgs: 2, Flags: []string{"-o", "-d"}, Options: []string{"-f", "-k", "-p", "-c", "-s"},
		Syntax:  "tls.cert.load [<id>] <file> [-f <listener>] [-k <key-file>] [-p <protocols>] [-c <ciphers>] [-s <suites>] [-o] [-d]",
		Summary: "Read a certificate, and stage it for tls.cert.commit.",
		Doc: "-f keeps it to one listener, and -d makes it the one for clients that ask for no known name. -p takes versions such as TLSv1.2,TLSv1.3, and -c ciphers in OpenSSL's notation. " +
			"-s, the suites of TLS 1.3, and -o, the server's order of ciphers, have no effect. The daemon's user must be able to read the files.",
		Run: change(h.loadCertificate),
	}, {
		Name: "tls.cert.discard", Scope: cli.ScopeAdmin, Syntax: "tls.cert.discard <id>", MinArgs: 1, MaxArgs: 1,
		Summary: "Stage the removal of a certificate.",
		Doc:     "Connections that were made with it carry on.",
		Run:     change(func(call *cli.Call) error { return asCannot(h.Certificates.Discard(call.Args[0])) }),
	}, {
		Name: "tls.cert.commit", Scope: cli.ScopeAdmin, Syntax: "tls.cert.commit",
		Summary: "Put the staged changes to certificates in force, all at once.",
		Run: change(func(*cli.Call) error {
			h.Certificates.Commit()
			return nil
		}),
	}, {
		Name: "tls.cert.rollback", Scope: cli.ScopeAdmin, Syntax: "tls.cert.rollback",
		Summary: "Forget the staged changes to certificates.",
		Run: change(func(*cli.Call) error {
			h.Certificates.Rollback()
			return nil
		}),
	}, {
		Name: "tls.cert.reload", Scope: cli.ScopeAdmin, Syntax: "tls.cert.reload",
		Summary: "Read the files of all certificates again.",
		Doc:     "If any is unusable, nothing changes. No change may be staged.",
		Run:     change(h.reloadCertificates),
	}, {
		Name: "tls.cert.list", Scope: cli.ScopeRead, Syntax: "tls.cert.list [-j] [-s]", Flags: []string{"-j", "-s"}, JSONVersion: 2,
		Summary: "List the certificates, apart from those of ACME.",
		Doc:     "The columns are listener (default for all), id, status and subject. -s shows only staged changes. As in Varnish, -j gives a bare array.",
		Run:     h.withTLS(h.listCertificates),
	}}
}

func (h *handlers) withTLS(run func(*cli.Call) error) handler {
	return func(_ context.Context, call *cli.Call) error {
		if h.Certificates == nil {
			return cannot("TLS has not been configured: the daemon needs -A, or a listener such as -a :443,https")
		}
		return run(call)
	}
}

func (h *handlers) loadCertificate(call *cli.Call) error {
	source := listen.Source{
		Pair:     listen.Pair{Cert: call.Args[len(call.Args)-1], Key: call.Value("-k", "")},
		Frontend: call.Value("-f", ""), Fallback: call.Has("-d"),
	}
	if len(call.Args) == 2 {
		source.ID = call.Args[0]
	}
	if call.Has("-f") && !slices.ContainsFunc(h.Listeners, func(l *listen.Listener) bool { return l.TLS && l.Name == source.Frontend }) {
		return cannot("Frontend '%s' not found among the https listeners", source.Frontend)
	}
	for _, option := range []struct {
		flag string
		set  func(string) (string, error)
	}{{"-p", source.Policy.SetProtocols}, {"-c", source.Policy.SetCiphers}, {"-s", listen.CheckSuites}} {
		if !call.Has(option.flag) {
			continue
		}
		note, err := option.set(call.Value(option.flag, ""))
		if err != nil {
			return asCannot(err)
		}
		if note != "" {
			call.Printf("Note: %s\n", escape.Line(note))
		}
	}
	if call.Has("-o") {
		call.Printf("Note: %s\n", listen.NoteOnCipherOrder)
	}
	err := h.Certificates.Stage(source)
	if errors.Is(err, fs.ErrPermission) && h.Jail != nil {
		return cannot("%v\nThe daemon runs as %s. Only files that its command line names may be readable to root alone.", err, h.Jail.Name)
	}
	return asCannot(err)
}

func isChange(e listen.Entry) bool { return e.Status != listen.Active }

func (h *handlers) reloadCertificates(*cli.Call) error {
	if slices.ContainsFunc(h.Certificates.List(), isChange) {
		return cannot("There are staged changes: run tls.cert.commit or tls.cert.rollback first.")
	}
	return asCannot(h.Certificates.Reload())
}

func (h *handlers) listCertificates(call *cli.Call) error {
	type item struct {
		Frontend string        `json:"frontend"`
		ID       string        `json:"id"`
		Status   listen.Status `json:"status"`
		Subject  string        `json:"subject"`
	}
	items := []item{}
	for _, e := range h.Certificates.List() {
		if !call.Has("-s") || isChange(e) {
			items = append(items, item{cmp.Or(e.Frontend, "default"), e.ID, e.Status, escape.Line(e.Subject())})
		}
	}
	if call.JSON {
		text, err := json.MarshalIndent(items, "", "  ")
		call.JSON = false // There is no envelope.
		call.Printf("%s\n", text)
		return err
	}
	for _, i := range items {
		call.Printf("%s\t%s\t%s\t%s\n", i.Frontend, i.ID, i.Status, i.Subject)
	}
	return nil
}
