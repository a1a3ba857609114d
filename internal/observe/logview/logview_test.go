package logview

import (
	"fmt"
	"strings"
	"testing"

	"cached/internal/observe/txlog"
)

// A tape is both the sink of a log and a Source.
type tape struct{ data []byte }

func (t *tape) Append(b txlog.Batch) { t.data = append(t.data, b.Data...) }

func (t *tape) Read(dst []byte) ([]byte, uint64) {
	dst, t.data = append(dst, t.data...), nil
	return dst, 0
}

// write logs one transaction, whose lines are a tag and a text.
func write(log *txlog.Log, id txlog.ID, lines ...string) {
	var b txlog.Buffer
	b.Start(log, id)
	for _, line := range append(lines, "End ") {
		name, text, _ := strings.Cut(line, " ")
		tags, _ := txlog.TagsMatching(name)
		b.Text(tags[0], text)
	}
	b.Flush()
}

// exchange logs a request and its fetch, which ends first.
func exchange(log *txlog.Log, xid uint32, url string, fetchLines ...string) {
	stamp := fmt.Sprintf("Timestamp Resp: %d.000000 0.250000 0.000000", 1000+10*xid)
	write(log, txlog.BackendID(xid+1), append([]string{fmt.Sprint("Begin bereq ", xid, " fetch"), stamp}, fetchLines...)...)
	lines := []string{"Begin req 1 rxreq", "ReqURL " + url, fmt.Sprint("Link bereq ", xid+1, " fetch"), stamp}
	if fetchLines != nil {
		lines = append(lines, "VCL_Error failed")
	}
	write(log, txlog.ClientID(xid), lines...)
}

func dump(t *testing.T, source Source, failures []txlog.Batch, o Options) (groups []*Group) {
	r := NewReader(source, failures, o)
	r.Read(t.Context(), func(g *Group) bool {
		groups = append(groups, g)
		return true
	})
	if !r.Ended() {
		t.Error("the reader has not ended")
	}
	return groups
}

func TestFailuresShowOnceAndInOrder(t *testing.T) {
	for grouping, want := range map[Grouping]string{ByRequest: "[10 11] [30 31] [40 41]", BySession: "[10 11] [30 31] [40 41]", ByXID: "[11] [10] [31] [30] [41] [40]"} {
		source := new(tape)
		log := txlog.New(source)
		exchange(log, 10, "/overwritten", "FetchError eof")
		exchange(log, 20, "/overwritten-and-fine")
		source.data = nil
		exchange(log, 30, "/fine")
		exchange(log, 40, "/failed", "FetchError eof")
		var got []string
		for _, g := range dump(t, source, log.Failures(), Options{Grouping: grouping, MaxSize: 1 << 20}) {
			var xids []uint32
			for _, member := range g.Transactions {
				xids = append(xids, member.XID)
			}
			got = append(got, fmt.Sprint(xids))
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %v, want %s", grouping, got, want)
		}
	}
}

func TestGroupsThatNeverEndAreBounded(t *testing.T) {
	source := new(tape)
	log := txlog.New(source)
	for xid := range uint32(1000) {
		write(log, txlog.BackendID(xid+10), "Begin bereq 5 bgfetch")
	}
	r, seen := NewReader(source, nil, Options{Grouping: ByRequest, MaxSize: 10_000, Follow: true}), 0
	r.Read(t.Context(), func(*Group) bool {
		seen++
		return true
	})
	if seen+len(r.assembler.open) != 1000 || r.assembler.size > 10_000 {
		t.Errorf("%d groups shown, %d open in %d bytes", seen, len(r.assembler.open), r.assembler.size)
	}
}

func TestCredentialsAreMaskedAlsoFromTheQuery(t *testing.T) {
	lines := []string{
		"Begin req 1 rxreq", "ReqURL /a?page=2&access_token=SECRET-1", "ReqHeader cookie: id=SECRET-22; SECRET; theme=",
		"ReqUnset Cookie: id=SECRET", "ReqHeader Authorization: Bearer SECRET-333", "ReqHeader X-Purge-Token: SECRET", "ReqHeader X-Copy: <SECRET-22>",
		"ReqHeader Referer: http://a/?password=SECRET", "VCL_Log user SECRET-333", "RespHeader Set-Cookie: id=SECRET; Path=/",
		"BogoHeader Bad line Cookie: SECRET", "RespHeader xkey: public",
	}
	for _, credentials := range []bool{false, true} {
		source := new(tape)
		write(txlog.New(source), txlog.ClientID(2), lines...)
		twin := *source
		text := dump(t, source, nil, Options{Grouping: ByXID, MaxSize: 1 << 20, Credentials: credentials})[0].String()
		query, _ := ParseQuery(`* ~ SECRET`)
		found := dump(t, &twin, nil, Options{Grouping: ByXID, MaxSize: 1 << 20, Credentials: credentials, Query: query})
		if strings.Contains(text, "SECRET") != credentials || (found != nil) != credentials {
			t.Errorf("with credentials %v, the query finds %d groups in\n%s", credentials, len(found), text)
		}
		for _, kept := range []string{"page=2", "cookie: id=", "Path=/", "xkey: public"} {
			if !strings.Contains(text, kept) {
				t.Errorf("%q is missing in\n%s", kept, text)
			}
		}
	}
}

func TestCopiesOfCredentialsAreMaskedInEveryGrouping(t *testing.T) {
	const id = "SECRET0123456789abcd"
	for _, cookie := range []string{"a=1; visit=" + id, "a=" + strings.Repeat("1", 300) + "; visit=" + id} {
		for _, grouping := range []Grouping{Raw, ByXID, ByRequest} {
			source := new(tape)
			log := txlog.New(source)
			write(log, txlog.BackendID(3), "Begin bereq 2 fetch", "BereqHeader X-Visit: "+id, "BerespHeader ETag: 0123456789abcdef0123")
			write(log, txlog.ClientID(2), "Begin req 1 rxreq",
				"ReqURL /?SID=SECRET&to=%2F%3Fa%3D1%26key%3DSECRET&order=wc_order_SECRET&page=2", "ReqHeader Cookie: "+cookie,
				"VCL_call RECV", "ReqHeader X-Visit: "+id, "VCL_Log saw "+id, "Link bereq 3 fetch",
				"RespHeader Location: /#access_token=SECRET", "HttpGarbage Set-Cookie visit="+id)
			var text strings.Builder
			for _, g := range dump(t, source, nil, Options{Grouping: grouping, MaxSize: 1 << 20, CutAt: 254}) {
				text.WriteString(g.String())
			}
			if got := text.String(); strings.Contains(got, "SECRET") || !strings.Contains(got, "page=2") || !strings.Contains(got, "ETag: 0123") {
				t.Errorf("by %s:\n%s", grouping, got)
			}
		}
	}
}

// The compatibility tests hold more queries equal to varnishlog.
func TestQueries(t *testing.T) {
	source := new(tape)
	exchange(txlog.New(source), 10, "/a b", "BerespStatus 503", "BerespHeader Age: 12")
	g := dump(t, source, nil, Options{Grouping: ByRequest, MaxSize: 1 << 20})[0]
	for text, want := range map[string]bool{
		"BerespStatus==503": true, "berespstatus < 500": false, "{1}BerespStatus": false, "{2+}BerespStat": true, "vxid == 11": true,
		`ReqURL eq '/a b'`: true, "ReqURL[2] eq b": true, `*Header:age ~ "^1\\d$"`: true, "Timestamp:Resp[2] > 0.2": true, "Timestamp:Resp[2] > 0": false,
		"not ReqURL or Hit": false, "Hit or ReqURL and not (Hit)": true, "# none\nHit\n\nReqURL": true,
	} {
		if q, err := ParseQuery(text); err != nil || q.Matches(g) != want {
			t.Errorf("%s: want %v (%v)", text, want, err)
		}
	}
	for text, want := range map[string]string{
		"": "empty", "RespStatus = 503": "operators are", "RespStatus == abc": "eq and ne", "ReqURL ~ /a": "within quotes", "Resp == 1": "may mean",
		"Nothing": "no tag", `ReqURL eq "a`: "closing quote", "(Hit": "expected )", "Hit Hit": `found "Hit"`, `ReqURL ~ "("`: "parenthesis", "ReqURL eq “a”": "U+201C",
		strings.Repeat("(", 100): "levels",
	} {
		if _, err := ParseQuery(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", text, err, want)
		}
	}
}

func FuzzQuery(f *testing.F) {
	f.Add(`not ({2+}Resp*,ReqURL:a[1] ~ "x\"" or vxid <= 3)`)
	g := &Group{Transactions: []*Transaction{{Level: 1, Records: []Record{{txlog.ReqURL, `a: "b c" 1.5`}}}}}
	f.Fuzz(func(t *testing.T, text string) {
		q, err := ParseQuery(text)
		negated, negatedErr := ParseQuery("not (" + text + ")")
		if err == nil && negatedErr == nil && !strings.ContainsAny(text, "#\n") && q.Matches(g) == negated.Matches(g) {
			t.Errorf("%q and its negation agree", text)
		}
	})
}
