package http1

// HasControl reports whether s has a byte that is barred from a field value.
func HasControl(s string) bool { return indexControl(s) < len(s) }
