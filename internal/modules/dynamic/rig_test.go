package dynamic_test

import (
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"cached/internal/backend"
	"cached/internal/test/vmodtest"
	"cached/internal/test/watch"
	"cached/internal/vcl"
)

// zone is a name server on loopback, over UDP and TCP. A name that starts with "silent"
// gets no answer.
type zone struct {
	address string

	mu      sync.Mutex
	records []dns.RR
	broken  bool
	asked   map[string]int // by name, for A records
}

func newZone(t *testing.T, records ...string) *zone {
	z := &zone{asked: make(map[string]int)}
	z.set(t, records...)
	var udp net.PacketConn
	var tcp net.Listener
	watch.Until(t, "a port is free for both transports", func() bool {
		var err error
		tcp, err = net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		udp, err = net.ListenPacket("udp", tcp.Addr().String())
		if err != nil {
			tcp.Close()
		}
		return err == nil
	})
	z.address = tcp.Addr().String()
	for _, server := range []*dns.Server{{PacketConn: udp}, {Listener: tcp}} {
		started := make(chan struct{})
		server.Handler, server.NotifyStartedFunc = z, func() { close(started) }
		go func() { _ = server.ActivateAndServe() }()
		<-started
		t.Cleanup(func() { _ = server.Shutdown() })
	}
	return z
}

func (z *zone) set(t *testing.T, records ...string) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.records, z.broken = nil, records == nil
	for _, text := range records {
		record, err := dns.NewRR(text)
		if err != nil {
			t.Fatal(err)
		}
		z.records = append(z.records, record)
	}
}

func (z *zone) count(name string) int {
	z.mu.Lock()
	defer z.mu.Unlock()
	return z.asked[name]
}

func (z *zone) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	z.mu.Lock()
	defer z.mu.Unlock()
	q, reply := query.Question[0], new(dns.Msg).SetReply(query)
	if q.Qtype == dns.TypeA {
		z.asked[q.Name]++
	}
	for _, record := range z.records {
		if record.Header().Name == q.Name && record.Header().Rrtype == q.Qtype {
			reply.Answer = append(reply.Answer, record)
		}
	}
	if z.broken {
		reply.Rcode = dns.RcodeServerFailure
	}
	if w.LocalAddr().Network() == "udp" {
		reply.Truncate(dns.MinMsgSize)
	}
	if !strings.HasPrefix(q.Name, "silent") {
		_ = w.WriteMsg(reply) // The client may have left.
	}
}

// rig is a warm VCL with a director d. It only chooses backends, and connects to none.
type rig struct {
	*vmodtest.Transaction
	t       *testing.T
	program *vcl.Program
}

func prepare(t *testing.T, z *zone, arguments string) *rig {
	r := &rig{Transaction: vmodtest.New(t, "dynamic"), t: t}
	r.Init = `new r = dynamic.resolver(set_from_os = false);
		r.add_namespace(DNS); r.set_namespaces(); r.add_server("` + z.address + `");
		new d = dynamic.director("80", resolver = r.use()` + arguments + `);`
	return r
}

// start loads a VCL in which the expression chooses the backend.
func (r *rig) start(expr string) *rig {
	r.t.Helper()
	var err error
	r.program, err = r.Load(`set req.backend_hint = ` + expr + `; if (!req.http.lazy) { set req.http.chosen = req.backend_hint.resolve(); }`)
	if err != nil {
		r.t.Fatal(err)
	}
	r.program.Warm()
	return r
}

// choose returns the name of the backend for a request.
func (r *rig) choose(host string) string {
	r.Req.Header.Set("Host", host)
	r.Req.Header.Del("chosen")
	r.program.Call(r.Sub, &r.Context)
	return r.Req.Header.Value("chosen") + r.TakeFailure()
}

// mention has a name enter the table, and waits for no lookup.
func (r *rig) mention(host string) {
	r.Req.Header.Set("lazy", "yes")
	r.choose(host)
	r.Req.Header.Del("lazy")
}

// expect checks which backends a number of requests get.
func (r *rig) expect(host string, want ...string) {
	r.t.Helper()
	var got []string
	for range 60 {
		got = append(got, r.choose(host))
	}
	slices.Sort(got)
	if got = slices.Compact(got); !slices.Equal(got, want) {
		r.t.Errorf("%s got %q, want %q", host, got, want)
	}
}

func (r *rig) listed() (names []string) {
	for _, d := range r.program.Directors() {
		names = append(names, d.Name())
	}
	return names
}

func (r *rig) makeSick(name string) {
	r.program.Directors()[slices.Index(r.listed(), name)].SetAdminHealth(backend.Sick)
}
