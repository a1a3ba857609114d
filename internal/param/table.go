package param

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
)

// Table holds the parameters of one daemon. It is safe for concurrent use.
type Table struct {
	current atomic.Pointer[Values]

	mu      sync.Mutex
	working Values        // what the rows' variables point into
	rows    []*definition // sorted by name
	hooks   []func(*Values)
}

// ProtectedError reports an attempt to change a read-only parameter.
type ProtectedError struct{ Name string }

func (e *ProtectedError) Error() string { return fmt.Sprintf("parameter %q is protected.", e.Name) }

// NewTable returns a table in which every parameter has its default value.
func NewTable() *Table {
	t := new(Table)
	for _, row := range definitions(&t.working) {
		if err := row.variable.set(row.def, row.bounds); err != nil {
			panic(fmt.Sprintf("param: default of %s: %v", row.name, err))
		}
		t.rows = append(t.rows, &row)
	}
	slices.SortFunc(t.rows, func(a, b *definition) int { return cmp.Compare(a.name, b.name) })
	t.publish()
	return t
}

// Values returns the values in force.
func (t *Table) Values() *Values { return t.current.Load() }

// OnChange calls hook now, and again after every change, before the change is
// reported as done. The hook must not call any method of t but Values.
func (t *Table) OnChange(hook func(*Values)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.hooks = append(t.hooks, hook)
	hook(t.Values())
}

// Set changes a parameter. A value that is refused changes nothing.
func (t *Table) Set(name, value string) error {
	return t.change(name, chosen, func(*definition) string { return value })
}

// Reset gives a parameter its default value.
func (t *Table) Reset(name string) error {
	return t.change(name, 0, func(row *definition) string {
		switch row.variable.(type) {
		case bitSet, tagMask:
			return "default" // their own defaults are relative to the current value
		}
		return row.def
	})
}

func (t *Table) change(name string, mark flags, valueFor func(*definition) string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	row, err := t.find(name)
	if err != nil {
		return err
	}
	if row.flags&protected != 0 {
		return &ProtectedError{name}
	}
	value := valueFor(row)
	if err := row.variable.set(value, row.bounds); err != nil {
		return fmt.Errorf("%w\n\n(attempting to set param '%s' to '%s')", err, name, value)
	}
	row.flags = row.flags&^chosen | mark
	t.publish()
	return nil
}

// Protect makes a parameter read-only from now on.
func (t *Table) Protect(name string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	row, err := t.find(name)
	if err != nil {
		return valueErrorf("Unknown parameter %s", name)
	}
	row.flags |= protected
	return nil
}

func (t *Table) find(name string) (*definition, error) {
	i, found := slices.BinarySearchFunc(t.rows, cmp.Or(aliases[name], name),
		func(row *definition, name string) int { return cmp.Compare(row.name, name) })
	if !found {
		return nil, valueErrorf("Unknown parameter \"%s\".", name)
	}
	return t.rows[i], nil
}

func (t *Table) publish() {
	t.relateBounds()
	t.working.GraceChosen = t.row("default_grace").flags&chosen != 0
	snapshot := t.working
	t.current.Store(&snapshot)
	for _, hook := range t.hooks {
		hook(&snapshot)
	}
}

// row is find for a name that is known to be in the table.
func (t *Table) row(name string) *definition {
	found, _ := t.find(name)
	return found
}

// relateBounds updates the limits that follow another parameter.
func (t *Table) relateBounds() {
	low, high, reserve := t.row("thread_pool_min"), t.row("thread_pool_max"), t.row("thread_pool_reserve")
	low.max, low.maxReason = high.variable.String(), high.name
	high.min, high.minReason = low.variable.String(), low.name
	reserve.max, reserve.maxReason = strconv.Itoa(*low.variable.(count).value*95/100), "95% of "+low.name

	const recordOverhead = 12
	record, buffer := t.row("vsl_reclen"), t.row("vsl_buffer")
	record.max = FormatBytes(int64(*buffer.variable.(size).value - recordOverhead))
	buffer.min = FormatBytes(int64(t.working.VSLReclen + recordOverhead))
}
