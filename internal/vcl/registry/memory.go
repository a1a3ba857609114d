package registry

import (
	"strings"

	"cached/internal/vcl"
	"cached/memory"
)

// estimateSize returns about how much memory a loaded VCL holds. The figures come from
// the live heap after loading the examples, and VCLs of thousands of statements,
// regular expressions or backends. Those took 280 to 780 bytes for each semicolon.
func estimateSize(program *vcl.Program) int64 {
	const fixed, perStatement = 32 << 10, 800
	size := fixed
	for _, source := range program.Sources() {
		size += len(source.Text) + perStatement*strings.Count(source.Text, ";")
	}
	return int64(size)
}

func (r *Registry) totalSize() (total int64) {
	for _, e := range r.entries {
		total += e.size
	}
	return total
}

// checkRoom refuses a VCL that does not fit beside those that are loaded.
func (r *Registry) checkRoom(e *entry) error {
	share, used := r.config.Memory().Share(memory.VCLs), r.totalSize()
	if used+e.size <= share {
		return nil
	}
	return cannot("No room for the VCL: it takes about %d KiB, the loaded ones take %d KiB, and -s allows them %d KiB.\n"+
		"Discard old VCLs, or give -s more memory.", e.size>>10, used>>10, share>>10)
}

// charge brings the VCLs' memory up to date in the budget, which may be a new one.
func (r *Registry) charge() {
	r.charged.Release()
	r.charged = r.config.Memory().Reservation(memory.VCLs)
	r.charged.Set(r.totalSize())
}
