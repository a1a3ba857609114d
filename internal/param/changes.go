package param

import (
	"errors"
	"slices"
)

// A Change is one call of Set, or of Reset.
type Change struct {
	Name, Value string
	Reset       bool
}

// note keeps only the changes that still matter. It needs mu.
func (t *Table) note(row *definition, change Change) {
	_, isRelative := row.variable.(relative)
	cumulative := isRelative && !change.Reset
	t.changes = slices.DeleteFunc(t.changes, func(c Change) bool { return c == change || c.Name == change.Name && !cumulative })
	t.changes = append(t.changes, change)
}

// Changes returns what has made the table differ from a new one, oldest first. Unlike the values,
// that lets another release keep its own defaults for the rest.
func (t *Table) Changes() []Change {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.changes)
}

// Replay makes the Changes of a table that was set up as this one is. A protected parameter
// therefore has its value already.
func (t *Table) Replay(changes []Change) error {
	for len(changes) > 0 {
		var refused []Change
		var errs []error
		for _, c := range changes {
			err := t.apply(c)
			if _, isProtected := errors.AsType[*ProtectedError](err); err != nil && !isProtected {
				refused, errs = append(refused, c), append(errs, err)
			}
		}
		// A bound may follow a parameter whose last change came later.
		if len(refused) == len(changes) {
			return errors.Join(errs...)
		}
		changes = refused
	}
	return nil
}

func (t *Table) apply(c Change) error {
	if c.Reset {
		return t.Reset(c.Name)
	}
	return t.Set(c.Name, c.Value)
}
