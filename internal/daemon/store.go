package daemon

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"cached/internal/param"
)

// transientName names the store for short-lived and uncacheable objects.
const transientName = "Transient"

// minStoreSize catches a size given without its unit.
const minStoreSize = 1 << 20

// A Store is one -s argument. Every kind of store is kept in memory.
type Store struct {
	Name string
	Kind string // "malloc" or "file", as storage.list shows it
	Size int64  // 0 is unlimited
}

var storeName = regexp.MustCompile(`^[A-Za-z][-\w]*$`)

// ParseStores reads the -s arguments. It numbers the stores that have no name,
// adds one of defaultSize if there is none but Transient, and puts Transient
// last. A file store without a size also gets defaultSize.
func ParseStores(args []string, defaultSize int64) ([]Store, error) {
	var stores []Store
	transient := Store{Name: transientName, Kind: "malloc"}
	seen, unnamed := map[string]bool{}, 0
	for _, arg := range args {
		store, err := parseStore(arg, defaultSize)
		if err != nil {
			return nil, fmt.Errorf("(-s %s) %w", arg, err)
		}
		if store.Name == "" {
			store.Name = fmt.Sprintf("s%d", unnamed)
			unnamed++
		}
		switch {
		case seen[store.Name]:
			return nil, fmt.Errorf("(-s %s) '%s' is already defined", arg, store.Name)
		case store.Name == transientName:
			transient = store
		default:
			stores = append(stores, store)
		}
		seen[store.Name] = true
	}
	if stores == nil {
		stores = []Store{{Name: "s0", Kind: "malloc", Size: defaultSize}}
	}
	return append(stores, transient), nil
}

// parseStore reads [name=]malloc[,size] or [name=]file,path[,size[,granularity[,advice]]].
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
	switch store.Kind = "malloc"; kind {
	case "malloc", "default", "umem":
	case "debug": // Varnish's test store, whose options are not sizes
		return store, nil
	case "file":
		if len(options) == 0 || options[0] == "" {
			return store, errors.New("path is mandatory")
		}
		store.Kind, store.Size, options, maxOptions = kind, defaultSize, options[1:], 3
	default:
		return store, fmt.Errorf("Unknown storage method %q: use malloc, default or file", kind) //nolint:staticcheck // Varnish's wording
	}
	if len(options) > maxOptions {
		return store, errors.New("too many arguments")
	}
	if len(options) == 0 || options[0] == "" || store.Kind == "file" && strings.HasSuffix(options[0], "%") {
		return store, nil
	}
	if store.Size, err = param.ParseBytes(options[0]); err != nil {
		return store, fmt.Errorf("size %q: %w", options[0], err)
	}
	if store.Size < minStoreSize {
		return store, fmt.Errorf("size %q: too small, did you forget to specify M or G?", options[0])
	}
	return store, nil
}

func storeNames(stores []Store) []string {
	names := make([]string, 0, len(stores))
	for _, store := range stores {
		names = append(names, store.Name)
	}
	return names
}
