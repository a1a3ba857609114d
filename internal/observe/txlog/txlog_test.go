package txlog_test

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode"

	"pgregory.net/rapid"

	"cached/internal/observe/txlog"
	"cached/internal/test/txlogtest"
)

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

type sinkFunc func(txlog.Batch)

func (f sinkFunc) Append(b txlog.Batch) { f(b) }

func TestTagsHaveTheirWireNumbers(t *testing.T) {
	for number, name := range map[txlog.Tag]string{
		0: "Tag(0)", 1: "Debug", 9: "HttpGarbage", 15: "ReqMethod", 47: "ObjMethod", 55: "BogoHeader",
		69: "ESI_xmlerror", 76: "Begin", 80: "Timestamp", 91: "HitMiss", 96: "VdpAcct", 100: "Tag(100)",
	} {
		if got := number.String(); got != name {
			t.Errorf("tag %d is %s, want %s", number, got, name)
		}
	}
	f := txlog.FamilyBeresp
	got := fmt.Sprint(f.Method(), f.URL(), f.Protocol(), f.Status(), f.Reason(), f.Header(), f.Unset())
	if want := "BerespMethod BerespURL BerespProtocol BerespStatus BerespReason BerespHeader BerespUnset"; got != want {
		t.Errorf("family has %s", got)
	}
}

func TestMask(t *testing.T) {
	const standard = "-Debug,-ObjProtocol,-ObjStatus,-ObjReason,-ObjHeader,-VCL_trace,-ExpKill,-WorkThread," +
		"-Hash,-VfpAcct,-H2RxHdr,-H2RxBody,-H2TxHdr,-H2TxBody,-VdpAcct,-ReqTarget"
	for changes, want := range map[string]string{
		"":                        "(all enabled)",
		"-hash, -DEBUG":           "-Debug,-Hash",
		"-Hash -Debug,+Hash":      "-Debug",
		"-Begin,default":          standard,
		"default,+Debug":          strings.TrimPrefix(standard, "-Debug,"),
		standard:                  standard,
		"Debug":                   "Missing '+' or '-' (Debug)",
		"-Debug,+NoSuchTag,-Hash": "Unknown VSL tag (+NoSuchTag)",
		"-":                       "Unknown VSL tag (-)",
	} {
		mask, err := txlog.Mask{}.Apply(changes)
		got := mask.String()
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%q gives %q, want %q", changes, got, want)
		}
	}
}

func TestEncoding(t *testing.T) {
	var got []byte
	log := txlog.New(sinkFunc(func(b txlog.Batch) { got = bytes.Clone(b.Data) }))
	var b txlog.Buffer
	b.Start(log, txlog.ClientID(1))
	b.Text(txlog.ReqURL, strings.Repeat("x", 100)) // so that stale bytes would show
	b.Start(log, txlog.BackendID(1001))
	b.Text(txlog.BereqURL, "/abc")
	b.Record(txlog.End).End()
	b.Flush()

	word := binary.NativeEndian.AppendUint32
	want := append(word(word(nil, 32<<24|5), 1<<31|1001), "/abc\x00\x00\x00\x00"...)
	want = append(word(word(want, 77<<24|1), 1<<31|1001), 0, 0, 0, 0)
	if !bytes.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
	if xid := b.ID().XID(); xid != 1001 {
		t.Errorf("xid is %d", xid)
	}
}

// Every way of writing a record must agree with fmt, cut to the record length.
func TestRecordsMatchFmt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var recorder txlogtest.Recorder
		log := txlog.New(&recorder)
		reclen := rapid.IntRange(txlog.MinRecordLen, 60).Draw(t, "reclen")
		log.Configure(txlog.Mask{}, reclen, rapid.Bool().Draw(t, "sync"))
		var b txlog.Buffer
		b.Start(log, txlog.ClientID(7))

		var want []txlog.Entry
		text := rapid.StringOfN(rapid.RuneFrom([]rune(" :\t"), unicode.Letter, unicode.Punct), 0, 70, -1)
		for range rapid.IntRange(1, 20).Draw(t, "records") {
			tag := txlog.Tag(rapid.IntRange(1, 96).Draw(t, "tag"))
			s1, s2, n := text.Draw(t, "s1"), text.Draw(t, "s2"), rapid.Int64().Draw(t, "n")
			var full string
			switch rapid.IntRange(0, 4).Draw(t, "way") {
			case 0:
				b.Text(tag, s1)
				full = s1
			case 1:
				b.Header(tag, s1, s2)
				full = s1 + ": " + s2
			case 2:
				b.Int(tag, n)
				full = strconv.FormatInt(n, 10)
			case 3:
				b.Record(tag).Word(s1).Int(n).Word(s2).End()
				full = fmt.Sprintf("%s %d %s", s1, n, s2)
			case 4:
				b.Printf(tag, "%q", s1)
				full = strconv.Quote(s1)
			}
			want = append(want, txlog.Entry{ID: b.ID(), Tag: tag, Text: full[:min(len(full), reclen-1)]})
		}
		b.Flush()
		if got := recorder.Entries(); !slices.Equal(got, want) {
			t.Fatalf("got  %v\nwant %v", got, want)
		}
	})
}

func TestFixed(t *testing.T) {
	for _, f := range []float64{
		0, 0.5, 1.5, -1, 120, 0.001, 0.9999996, -12.3456789, 1798166101.25, 1e12, -1e300, math.NaN(), math.Inf(1),
	} {
		for _, decimals := range []int{0, 3, 6} {
			var recorder txlogtest.Recorder
			var b txlog.Buffer
			b.Start(txlog.New(&recorder), 0)
			b.Record(txlog.Hit).Fixed(f, decimals).End()
			b.Flush()
			want := fmt.Sprintf("%.254s", strconv.FormatFloat(f, 'f', decimals, 64))
			if got := recorder.Texts(txlog.Hit)[0]; got != want {
				t.Errorf("%v with %d decimals is %s, want %s", f, decimals, got, want)
			}
		}
	}
}

func TestTimestamp(t *testing.T) {
	var recorder txlogtest.Recorder
	var b txlog.Buffer
	b.Start(txlog.New(&recorder), 0)
	now := time.Unix(1798166101, 4005999)
	b.Timestamp("Resp", now, now.Add(-12*time.Second-34*time.Microsecond), now.Add(-time.Millisecond))
	b.Timestamp("Stepped", now, now, now.Add(time.Hour))
	b.Flush()
	want := []string{"Resp: 1798166101.004005 12.000034 0.001000", "Stepped: 1798166101.004005 0.000000 0.000000"}
	if got := recorder.Texts(txlog.Timestamp); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestFullBufferFlushesItself(t *testing.T) {
	records, overflows := 0, 0
	log := txlog.New(sinkFunc(func(b txlog.Batch) {
		if len(b.Data) > txlog.MaxBatchSize {
			t.Errorf("batch of %d bytes", len(b.Data))
		}
		records += b.Count
		if b.Overflow {
			overflows++
		}
	}))
	log.Configure(txlog.Mask{}, 1<<20, false)
	var b txlog.Buffer
	b.Start(log, 0)
	for range 3 {
		b.Text(txlog.VCLLog, strings.Repeat("x", 16000))
		b.Header(txlog.ReqHeader, "Cookie", strings.Repeat("x", 200000))
	}
	if records != 6 || overflows != 3 {
		t.Errorf("%d records in %d overflows, want 6 in 3", records, overflows)
	}
}

func TestMaskedRecordsAndNewSettings(t *testing.T) {
	var recorder txlogtest.Recorder
	log := txlog.New(&recorder)
	var b txlog.Buffer
	b.Start(log, 0)
	b.Text(txlog.Debug, "hidden")
	b.Record(txlog.Debug).Word("hidden").Int(1).Fixed(1, 0).End()
	log.Write(0, txlog.Debug, "hidden")

	log.Configure(txlog.Mask{}, txlog.DefaultRecordLen, true)
	log.Printf(0, txlog.Debug, "at %s", "once")
	b.Text(txlog.Begin, "")
	b.Flush()
	b.Text(txlog.Debug, "unflushed")
	if got, want := recorder.Texts(txlog.Debug), []string{"at once", "unflushed"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestDiscarding(t *testing.T) {
	var noLog *txlog.Log
	noLog.Write(0, txlog.CLI, "x")
	withoutLog, withoutSinks := new(txlog.Buffer), new(txlog.Buffer)
	withoutLog.Start(noLog, 1)
	withoutSinks.Start(txlog.New(), 1)
	for i, b := range []*txlog.Buffer{nil, {}, withoutLog, withoutSinks} {
		writeRequest(b, time.Now())
		b.Log().Write(0, txlog.CLI, "x")
		if b.Enabled(txlog.Begin) {
			t.Errorf("buffer %d keeps records", i)
		}
	}
}

func TestTextCannotForgeARecord(t *testing.T) {
	var recorder txlogtest.Recorder
	var b txlog.Buffer
	b.Start(txlog.New(&recorder), txlog.ClientID(1))
	var want []string
	for raw, shown := range map[string]string{"\n": `\n`, "\x1b": `\x1b`, "\x7f": `\x7f`, "\xff": `\xff`, "\u009b": `\u009b`, "é": "é"} {
		// Text is examined in words of eight bytes, so every place counts.
		for at := range 18 {
			for _, after := range []string{"", "bbbbbbbbb"} {
				before := strings.Repeat("a", at)
				b.Text(txlog.VCLLog, before+raw+after)
				b.Header(txlog.VCLLog, "H", before+raw+after)
				b.Record(txlog.VCLLog).Word(before + raw + after).End()
				want = append(want, before+shown+after, "H: "+before+shown+after, before+shown+after)
			}
		}
	}
	b.Flush()
	if got := recorder.Texts(txlog.VCLLog); !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

// writeRequest logs about what a hit does.
func writeRequest(b *txlog.Buffer, now time.Time) {
	b.Record(txlog.Begin).Word("req").Int(1000).Word("rxreq").End()
	for range 4 {
		b.Timestamp("Process", now, now, now)
	}
	for range 18 {
		b.Text(txlog.VCLCall, "DELIVER")
		b.Header(txlog.RespHeader, "Content-Type", "text/html; charset=utf-8")
	}
	b.Record(txlog.Hit).Int(2).Fixed(119.5, 6).Fixed(10, 6).Fixed(0, 6).End()
	b.Int(txlog.RespStatus, 200)
	b.Text(txlog.End, "")
	b.Flush()
}

func TestWarmBufferDoesNotAllocate(t *testing.T) {
	log := txlog.New(sinkFunc(func(txlog.Batch) {}))
	var b txlog.Buffer
	now := time.Now()
	if n := testing.AllocsPerRun(10, func() {
		b.Start(log, txlog.ClientID(1))
		writeRequest(&b, now)
	}); n != 0 {
		t.Errorf("%v allocations per request", n)
	}
}

func BenchmarkRequest(b *testing.B) {
	log := txlog.New(sinkFunc(func(txlog.Batch) {}))
	var buffer txlog.Buffer
	now := time.Now()
	for b.Loop() {
		buffer.Start(log, txlog.ClientID(1))
		writeRequest(&buffer, now)
	}
}
