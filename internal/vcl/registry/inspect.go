package registry

import (
	"cached/internal/vcl"
)

// Info describes a VCL or label. It encodes as an item of "vcl.list -j".
type Info struct {
	Status      string     `json:"status"`         // active, available or discarded
	State       string     `json:"state"`          // auto, cold, warm or label
	Temperature string     `json:"temperature"`    // warm, cold, or busy while it waits to cool
	Busy        *int64     `json:"busy,omitempty"` // transactions; nil while the cache is stopped
	Name        string     `json:"name"`
	Label       *LabelInfo `json:"label,omitempty"`
	Labels      int        `json:"labels,omitempty"` // that point to this VCL

	Uses   []string `json:"-"` // a label's VCL, or the labels that a VCL returns to
	UsedBy []string `json:"-"`
}

// Discarded reports whether the VCL is only waiting for its last transaction.
func (i Info) Discarded() bool { return i.Status == "discarded" }

// LabelInfo is the part of an Info that only labels have.
type LabelInfo struct {
	Name string `json:"name"`           // of the VCL that the label points to
	Refs int    `json:"refs,omitempty"` // VCLs that return to the label
}

// List describes every VCL and label, oldest first.
func (r *Registry) List() []Info {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.settle()
	list := make([]Info, len(r.entries))
	for i, e := range r.entries {
		info := Info{Status: "available", State: string(e.state), Temperature: "cold", Name: e.name}
		info.Uses, info.UsedBy = names(e.uses), names(r.users(e))
		switch {
		case e == r.active:
			info.Status = "active"
		case e.discarded:
			info.Status = "discarded"
		}
		switch {
		case e.wantWarm:
			info.Temperature = "warm"
		case e.isWarm:
			info.Temperature = "busy"
		}
		if r.runtime != nil {
			info.Busy = new(e.busy())
		}
		if e.isLabel() {
			info.Label = &LabelInfo{Name: e.target().name, Refs: len(info.UsedBy)}
		} else {
			info.Labels = len(info.UsedBy)
		}
		list[i] = info
	}
	return list
}

func names(entries []*entry) []string {
	list := make([]string, len(entries))
	for i, e := range entries {
		list[i] = e.name
	}
	return list
}

// Sources returns the files of a VCL, then the built-in VCL. The empty name
// stands for the active VCL.
func (r *Registry) Sources(name string) ([]*vcl.Source, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.active
	if name != "" {
		e = r.named(name)
	}
	if e == nil {
		return nil, badArgument("No VCL named '%s'", name)
	}
	return e.target().program.Sources(), nil
}
