package fetch

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/dunglas/httpsfv"

	"cached/internal/observe/txlog"
)

// Change is what the answers to an unsafe request have made out of date, as far as the
// parameter "standards" heeds them. VCL has no say: the origin has acted, whatever becomes of its answer.
type Change struct {
	// References name URLs, relative to that of the request, which is itself the empty one.
	References []string
	// Groups are those of Cache-Group-Invalidation, each quoted as it is in Cache-Groups.
	Groups []string
}

// IsSafe reports whether a method is known to change nothing at the origin.
func IsSafe(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, "PRI", "PROPFIND", "QUERY", "REPORT", "SEARCH":
		return true
	}
	return false
}

// noteChange follows the head of each response. A POST that VCL has looked up in the cache only reads.
func (f *fetch) noteChange() {
	if !f.Pass || IsSafe(f.Bereq.Method) {
		return
	}
	if f.change == nil {
		f.change = new(Change)
	}
	change, fields := f.change, f.Beresp.Header
	if status := f.Beresp.Status; f.Params.Standards.UnsafeMethods && http.StatusOK <= status && status < http.StatusBadRequest {
		for _, reference := range [...]string{"", fields.Value("Location"), fields.Value("Content-Location")} {
			if !slices.Contains(change.References, reference) {
				change.References = append(change.References, strings.Clone(reference))
			}
		}
	}
	if f.Params.Standards.CacheGroups && fields.Has("Cache-Group-Invalidation") {
		groups, err := parseGroups(slices.Collect(fields.Values("Cache-Group-Invalidation")))
		if err != nil {
			f.Log.Printf(txlog.Error, "Malformed Cache-Group-Invalidation: %v", err)
		}
		change.Groups = append(change.Groups, groups...)
	}
}

var errUnquotedGroup = errors.New("a member is not a quoted string")

// parseGroups returns the strings of a list. With an error, it still returns those that it could read.
func parseGroups(lines []string) (groups []string, err error) {
	list, err := httpsfv.UnmarshalList(lines)
	for _, member := range list {
		item, _ := member.(httpsfv.Item)
		name, isString := item.Value.(string)
		if !isString {
			err = errUnquotedGroup
			continue
		}
		// A string has one spelling, and what was parsed can be written.
		quoted, _ := httpsfv.Marshal(httpsfv.NewItem(name))
		groups = append(groups, quoted)
	}
	return groups, err
}
