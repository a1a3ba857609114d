package daemonlog

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestPacerCountsWhatItLeavesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p Pacer
		var out strings.Builder
		logger := slog.New(slog.NewTextHandler(&out, nil))
		for range 5 {
			p.Warn(logger, "a", "first")
		}
		p.Warn(logger, "b", "second")
		time.Sleep(interval)
		p.Warn(logger, "a", "first")
		if text := out.String(); strings.Count(text, "\n") != 3 || !strings.HasSuffix(text, "msg=first omitted=4\n") {
			t.Error(text)
		}
		for i := range 10 * maxTopics {
			p.Warn(logger, fmt.Sprint(i), "flood")
		}
		if lines := strings.Count(out.String(), "flood"); lines > maxTopics || len(p.topics) > maxTopics+1 {
			t.Errorf("%d lines, %d topics", lines, len(p.topics))
		}
	})
}

func TestAStalledReaderCostsOneWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		w, began := NewWriter(writer, Text), time.Now()
		for range 1000 {
			fmt.Fprintln(w, strings.Repeat("x", 1000))
		}
		if took := time.Since(began); took > patience {
			t.Errorf("writing took %v", took)
		}
		time.AfterFunc(time.Second, func() { writer.Close() })
		if text, _ := io.ReadAll(reader); len(text) > 2*maxQueue || !strings.Contains(string(text), "dropped lines") {
			t.Errorf("%d bytes, ending in %q", len(text), text[max(len(text)-100, 0):])
		}
	})
}

func TestDroppedLinesAreReportedInJSON(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		logger := New(writer, JSON, slog.LevelInfo)
		for range 1000 {
			logger.Info(strings.Repeat("x", 1000), "after", time.Second)
		}
		time.AfterFunc(time.Second, func() { writer.Close() })
		text, _ := io.ReadAll(reader)
		for _, want := range []string{`"level":"INFO"`, `"after":"1s"`, `"level":"WARN","msg":"dropped lines`} {
			if !strings.Contains(string(text), want) {
				t.Errorf("the log lacks %s", want)
			}
		}
	})
}
