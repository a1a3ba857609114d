package engine

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"cached/internal/disk"
	"cached/internal/param"
	"cached/memory"
)

// transientName names the store for short-lived and uncacheable objects.
const transientName = "Transient"

// minStoreSize catches a size given without its unit.
const minStoreSize = 1 << 20

// diskKind is the kind of a disk store, and the name of the first that is given none.
const diskKind = "disk"

// A Store is one -s argument.
type Store struct {
	Name string
	Kind string // "malloc", "file" or "disk", as storage.list shows it
	Size int64  // 0 is unlimited
	Dir  string // of a disk store; absolute
}

// OnDisk reports whether s is a disk store. Every other store is kept in memory.
func (s Store) OnDisk() bool { return s.Kind == diskKind }

func (s Store) overlaps(other Store) bool {
	a, b := s.Dir+"/", other.Dir+"/"
	return strings.HasPrefix(a, b) || strings.HasPrefix(b, a)
}

var storeName = regexp.MustCompile(`^[A-Za-z][-\w]*$`)

// ParseStores reads the -s arguments. It numbers the memory stores that have no
// name, and adds one of defaultSize if there is none but Transient. The disk
// stores follow those, and Transient comes last. A file store without a size
// also gets defaultSize.
func ParseStores(args []string, defaultSize int64) ([]Store, error) {
	var stores, disks []Store
	transient := Store{Name: transientName, Kind: "malloc"}
	seen, unnamed, unnamedDisks := map[string]bool{}, 0, 0
	for _, arg := range args {
		store, err := parseStore(arg, defaultSize)
		if err != nil {
			return nil, fmt.Errorf("(-s %s) %w", arg, err)
		}
		switch {
		case store.Name != "":
		case store.OnDisk():
			store.Name = diskKind
			unnamedDisks++
			if unnamedDisks > 1 {
				store.Name += strconv.Itoa(unnamedDisks)
			}
		default:
			store.Name = fmt.Sprintf("s%d", unnamed)
			unnamed++
		}
		switch {
		case seen[store.Name]:
			return nil, fmt.Errorf("(-s %s) '%s' is already defined", arg, store.Name)
		case store.OnDisk() && len(disks) == disk.MaxStores:
			return nil, fmt.Errorf("(-s %s) there can be only %d disk stores", arg, disk.MaxStores)
		case store.OnDisk() && slices.ContainsFunc(disks, store.overlaps):
			return nil, fmt.Errorf("(-s %s) each disk store needs a directory of its own, outside the others", arg)
		case store.OnDisk() && store.Name == transientName:
			return nil, fmt.Errorf("(-s %s) %s must be in memory", arg, transientName)
		case store.OnDisk():
			disks = append(disks, store)
		case store.Name == transientName:
			transient = store
		default:
			stores = append(stores, store)
		}
		seen[store.Name] = true
	}
	if stores == nil {
		stores = []Store{{Name: "s0", Kind: "malloc", Size: defaultSize}}
		if seen["s0"] {
			stores[0].Name = "s1"
		}
	}
	return append(append(stores, disks...), transient), nil
}

// parseStore reads [name=]malloc[,size], [name=]disk,directory,size or
// [name=]file,path[,size[,granularity[,advice]]].
func parseStore(arg string, defaultSize int64) (store Store, err error) {
	fields := strings.Split(arg, ",")
	kind, options := fields[0], fields[1:]
	if name, rest, named := strings.Cut(kind, "="); named {
		if !storeName.MatchString(name) {
			return store, fmt.Errorf("invalid name %q", name)
		}
		store.Name, kind = name, rest
	}
	maxOptions := 1
	store.Kind = "malloc"
	switch kind {
	case "malloc", "default", "umem":
	case "debug": // Varnish's test store, whose options are not sizes
		return store, nil
	case diskKind:
		return parseDisk(store.Name, options)
	case "file":
		if len(options) == 0 || options[0] == "" {
			return store, errors.New("path is mandatory")
		}
		store.Kind, store.Size, options, maxOptions = kind, defaultSize, options[1:], 3
	default:
		return store, fmt.Errorf("Unknown storage method %q: use malloc, disk, default or file", kind) //nolint:staticcheck // Varnish's wording
	}
	if len(options) > maxOptions {
		return store, errors.New("too many arguments")
	}
	if len(options) == 0 || options[0] == "" || store.Kind == "file" && strings.HasSuffix(options[0], "%") {
		return store, nil
	}
	store.Size, err = parseSize(options[0], minStoreSize)
	return store, err
}

func parseDisk(name string, options []string) (store Store, err error) {
	store = Store{Name: name, Kind: diskKind}
	if len(options) != 2 || slices.Contains(options, "") {
		return store, errors.New("give a directory and a size, as in disk,/var/cache/cached,50G")
	}
	store.Size, err = parseSize(options[1], disk.MinSize)
	if err != nil {
		return store, err
	}
	// Not fspath.Abs: a store must be found where it was made.
	store.Dir, err = filepath.Abs(options[0])
	return store, err
}

func parseSize(text string, least int64) (int64, error) {
	size, err := param.ParseBytes(text)
	if err != nil {
		return 0, fmt.Errorf("size %q: %w", text, err)
	}
	if size < least {
		return 0, fmt.Errorf("size %q: too small, did you forget to specify M or G? The least is %s", text, param.FormatBytes(least))
	}
	return size, nil
}

// NewBudget returns the budget of the first memory store.
func NewBudget(stores []Store) *memory.Budget {
	for _, s := range stores {
		if !s.OnDisk() {
			return memory.New(s.Size)
		}
	}
	return memory.New(0)
}
