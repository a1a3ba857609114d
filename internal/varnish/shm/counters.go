package shm

import (
	"cmp"
	"encoding/json"
	"fmt"
	"hash/fnv"
	"strconv"
	"strings"
	"sync/atomic"
	"unsafe"

	"cached/internal/observe/stats"
)

// A statHead starts each Stat segment, where the values follow it, and each
// StatDoc segment, where JSON that describes such values follows it.
type statHead struct {
	state      atomic.Int32
	_          int32
	bodyOffset uint64
	docID      uint64
}

const (
	statHeadSize = int(unsafe.Sizeof(statHead{}))
	valueSize    = 8

	stateReady     = 1
	stateWithdrawn = 2
)

func statHeadOf(data []byte) *statHead { return (*statHead)(unsafe.Pointer(&data[0])) }

func formatStat(data []byte, docID uint64) {
	head := statHeadOf(data)
	head.bodyOffset, head.docID = uint64(statHeadSize), docID
	head.state.Store(stateReady)
}

func valuesOf(data []byte) []atomic.Uint64 {
	body := data[statHeadSize:]
	return unsafe.Slice((*atomic.Uint64)(unsafe.Pointer(&body[0])), len(body)/valueSize)
}

// maxMirrors keeps well below the 65,530 mappings that Linux allows a process.
// At that limit the Go runtime cannot grow its heap, and ends.
const maxMirrors = 16_384

var errTooManyMirrors = fmt.Errorf("varnishstat is shown only %d backends and other groups of counters; discard old VCLs", maxMirrors)

// A counterArea is an area that mirrors some kinds of the registry's counters.
type counterArea struct {
	*area
	docIDs  map[stats.Kind]uint64
	mirrors map[uint64]*mirror // by the section's ID
	limit   int                // of mirrors
}

// A mirror is the segment for one section of the registry.
type mirror struct {
	*segment
	current bool // the section was in the reading under way
}

// newCounterArea adds the description of each kind, which readers must meet
// before any of its counters.
func newCounterArea(a *area, kinds []stats.Kind) (*counterArea, error) {
	c := &counterArea{a, make(map[stats.Kind]uint64), make(map[uint64]*mirror), maxMirrors}
	for _, kind := range kinds {
		doc, err := describe(kind)
		if err != nil {
			return nil, err
		}
		hash := fnv.New64a()
		hash.Write(doc)
		id := hash.Sum64()
		_, err = a.add("StatDoc", strconv.FormatUint(id, 16), statHeadSize+len(doc)+1, func(data []byte) {
			copy(data[statHeadSize:], doc)
			formatStat(data, id)
		})
		if err != nil {
			return nil, err
		}
		c.docIDs[kind] = id
	}
	return c, nil
}

// publish takes one reading and copies it to the areas that are not nil. It
// returns the first failure, after doing all it can.
func publish(registry *stats.Registry, areas ...*counterArea) (err error) {
	registry.Read(func(s stats.Section) {
		for _, c := range areas {
			if c != nil {
				err = cmp.Or(err, c.update(s))
			}
		}
	})
	for _, c := range areas {
		if c != nil {
			c.withdrawMissing()
			err = cmp.Or(err, c.commit())
		}
	}
	return err
}

func (c *counterArea) update(s stats.Section) error {
	docID, wanted := c.docIDs[s.Kind]
	if !wanted {
		return nil
	}
	m := c.mirrors[s.ID]
	if m == nil {
		if len(c.mirrors) >= c.limit {
			return errTooManyMirrors
		}
		segment, err := c.add("Stat", s.Name(), statHeadSize+valueSize*len(s.Values), func(data []byte) {
			formatStat(data, docID)
		})
		if err != nil {
			return err
		}
		m = &mirror{segment: segment}
		c.mirrors[s.ID] = m
	}
	m.current = true
	shown := valuesOf(m.data)
	for i, value := range s.Values {
		// A page that is not written stays clean, and off the disk.
		if shown[i].Load() != value {
			shown[i].Store(value)
		}
	}
	return nil
}

func (c *counterArea) withdrawMissing() {
	for id, m := range c.mirrors {
		if !m.current {
			statHeadOf(m.data).state.Store(stateWithdrawn)
			c.withdraw(m.segment)
			delete(c.mirrors, id)
		}
		m.current = false
	}
}

// describe returns the JSON from which tools learn a kind's counters.
func describe(kind stats.Kind) ([]byte, error) {
	type element struct {
		Name     string `json:"name"`
		Type     string `json:"type"`
		CType    string `json:"ctype"`
		Level    string `json:"level"`
		Format   string `json:"format"`
		Index    int    `json:"index"`
		Oneliner string `json:"oneliner"`
		Docs     string `json:"docs"`
	}
	// Tools list counters in the order of this object's keys, which a map would lose.
	defs := kind.Defs()
	members := make([]string, len(defs))
	for i, def := range defs {
		value, err := json.Marshal(element{
			Name: def.Name, Type: def.Type.String(), CType: "uint64_t",
			Level: def.Level.String(), Format: def.Format.String(),
			Index: i * valueSize, Oneliner: def.Description(),
		})
		if err != nil {
			return nil, err
		}
		members[i] = fmt.Sprintf("%q:%s", def.Name, value)
	}
	return json.Marshal(struct {
		Version  string          `json:"version"`
		Name     string          `json:"name"`
		Oneliner string          `json:"oneliner"`
		Order    int             `json:"order"`
		Docs     string          `json:"docs"`
		Elements int             `json:"elements"`
		Elem     json.RawMessage `json:"elem"`
	}{
		Version: "1", Name: strings.ToLower(kind.String()), Oneliner: kind.Help(), Order: int(kind),
		Elements: len(defs), Elem: json.RawMessage("{" + strings.Join(members, ",") + "}"),
	})
}
