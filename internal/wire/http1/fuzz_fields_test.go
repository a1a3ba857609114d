package http1

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"
)

// FuzzFields gives one text to each parser of a small value, and to its
// counterpart in the standard library.
func FuzzFields(f *testing.F) {
	for _, text := range []string{
		"Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994", "1994-11-06T08:49:37",
		"bytes=2-5", "bytes=-3", "bytes=7-", "bytes=0-1,3-4", "bytes 2-5/10", "bytes */10", "http://host:81/a?b", "HTTP://[::1]?",
	} {
		f.Add(text, uint8(10))
	}
	f.Fuzz(func(t *testing.T, text string, length uint8) {
		checkDate(t, text)
		checkRange(t, text, int64(length))
		checkContentRangeText(t, text)
		checkTarget(t, text)
	})
}

func checkDate(t *testing.T, text string) {
	ours, ok := ParseDatePostel(text)
	theirs, err := http.ParseTime(text)
	if ok && err == nil && !ours.Equal(theirs) {
		t.Fatalf("we read %v, net/http %v", ours, theirs)
	}
	if !ok && err == nil && theirs.Year() >= 1899 && theirs.Format(http.TimeFormat) == text {
		t.Fatal("a date in the preferred format was refused")
	}
	if again, _ := ParseDate(string(AppendDate(nil, ours))); ok && !again.Equal(ours) {
		t.Fatalf("%v came back as %v", ours, again)
	}
}

func checkRange(t *testing.T, text string, length int64) {
	first, last, err := ParseRange(text, length)
	if err != nil {
		return
	}
	if first < 0 || last < first || last >= length {
		t.Fatalf("bytes %d-%d of %d", first, last, length)
	}
	answer := fmt.Sprintf("bytes %d-%d/%d", first, last, length)
	partial := &Head{Status: http.StatusPartialContent, Header: fields("Content-Range", answer)}
	if err := CheckContentRange(fields("Range", text), partial); err != nil {
		t.Fatalf("our own answer %q is refused: %v", answer, err)
	}
	theirs := httptest.NewRecorder()
	request := &http.Request{Method: http.MethodGet, Header: http.Header{"Range": {text}}}
	http.ServeContent(theirs, request, "", time.Time{}, strings.NewReader(strings.Repeat("x", int(length))))
	if got := theirs.Header().Get("Content-Range"); theirs.Code == http.StatusPartialContent && got != answer {
		t.Fatalf("we answer %q, net/http %q", answer, got)
	}
}

func checkContentRangeText(t *testing.T, text string) {
	first, last, length, err := ParseContentRange(text)
	if err != nil || first < 0 || length < 0 {
		return
	}
	var a, b, c int64
	_, err = fmt.Sscanf(strings.ToLower(strings.TrimSpace(text)), "bytes %d-%d/%d", &a, &b, &c)
	if err != nil || a != first || b != last || c != length || first > last || last >= length {
		t.Fatalf("we read %d-%d/%d, fmt %d-%d/%d: %v", first, last, length, a, b, c, err)
	}
}

func checkTarget(t *testing.T, text string) {
	h := Head{Method: http.MethodGet, URL: text}
	if ToOriginForm(&h) != nil {
		return
	}
	host, converted := h.Header.Get("Host")
	text, _, _ = strings.Cut(text, "#")
	theirs, err := url.ParseRequestURI(text)
	switch {
	case !strings.HasPrefix(h.URL, "/") || !strings.HasSuffix(text, h.URL[1:]):
		t.Fatalf("the path is %q", h.URL)
	case err != nil || theirs.Host == "" || strings.Contains(host, "%"): // net/url unescapes hosts
	case converted != (theirs.Scheme == "http" || theirs.Scheme == "https") || converted && host != theirs.Host:
		t.Fatalf("we find the host %q, net/url %q", host, theirs.Host)
	}
}
