package http1

import "net/http"

// StatusText returns the reason phrase that Varnish sends with a status. Only
// the last three digits count, as VCL may use the higher ones as a private tag.
func StatusText(code int) string {
	switch code %= 1000; code {
	case 306:
		return "(Unused)"
	case http.StatusRequestEntityTooLarge:
		return "Request Entity Too Large"
	case http.StatusRequestURITooLong:
		return "Request-URI Too Long"
	case http.StatusRequestedRangeNotSatisfiable:
		return "Requested Range Not Satisfiable"
	case http.StatusUnprocessableEntity:
		return "Unprocessable Entity"
	case http.StatusTeapot:
		return unknownStatus
	}
	if text := http.StatusText(code); text != "" {
		return text
	}
	return unknownStatus
}

const unknownStatus = "Unknown HTTP Status"
