package logview

import (
	"regexp"
	"strings"

	"cached/internal/observe/txlog"
)

// The log's rules for masking, for texts that are shown elsewhere.

// MaskURL masks the values in a query whose names are those of credentials. Other text may surround the URL.
func MaskURL(url string) string { return new(masker).query(url) }

// MaskHeader masks the credentials in a header's value.
func MaskHeader(name, value string) string {
	masked := new(masker).record(Record{Tag: txlog.RespHeader, Text: name + ": " + value})
	return strings.TrimPrefix(masked, name+": ")
}

// MaskCopy is MaskHeader for a request header into which VCL may have copied a credential.
func MaskCopy(name, value string) string {
	return opaque.ReplaceAllString(MaskHeader(name, value), hidden)
}

// HoldsCredential reports whether a header of that name usually does.
func HoldsCredential(name string) bool {
	lower := strings.ToLower(name)
	return strings.Contains(lower, "cookie") || namesSecret(lower)
}

var headerField = regexp.MustCompile(`(?i)\bhttp\.([\w-]+)`)

// MaskBan masks a ban expression from the first header that holds a credential, and the URLs before it.
func MaskBan(text string) string {
	for _, at := range headerField.FindAllStringSubmatchIndex(text, -1) {
		if HoldsCredential(text[at[2]:at[3]]) {
			return MaskURL(text[:at[1]]) + " " + hidden
		}
	}
	return MaskURL(text)
}
