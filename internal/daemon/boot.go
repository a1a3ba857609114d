package daemon

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"cached/internal/engine"
	"cached/internal/vcl"
	"cached/internal/wire/endpoint"
)

// Check compiles the VCL that config names, and returns the compiler's
// warnings. It opens no socket, looks up no name and needs no work directory.
func Check(config Config) (warnings string, err error) {
	config.Resolver = endpoint.Offline{}
	return newDaemon(config).loadBootVCL()
}

func (d *Daemon) openVCL(context.Context) error {
	warnings, err := d.loadBootVCL()
	d.logWarnings(warnings)
	return err
}

// loadBootVCL loads the VCLs of the command line as "boot", or as "boot0",
// "boot1" and so on if there are several, and makes the last one active.
func (d *Daemon) loadBootVCL() (warnings string, err error) {
	sources, err := d.bootSources()
	if err != nil {
		return "", err
	}
	for i, source := range sources {
		name := "boot"
		if len(sources) > 1 {
			name += strconv.Itoa(i)
		}
		more, err := d.shared.VCLs.Load(name, "auto", func() (*vcl.Source, error) { return source, nil })
		if err == nil {
			_, err = d.shared.VCLs.Use(name)
		}
		warnings += more
		if err != nil {
			return warnings, err
		}
	}
	return warnings, nil
}

func (d *Daemon) bootSources() ([]*vcl.Source, error) {
	if d.config.Backend != "" {
		return []*vcl.Source{backendVCL(d.config.Backend)}, nil
	}
	loader := d.shared.VCLs.Loader()
	loader.BareNames = false // vcc_unsafe_path restrains admin clients, not the command line
	var sources []*vcl.Source
	for _, name := range d.config.VCLFiles {
		source, err := loader.Load(name)
		if err != nil {
			return nil, fmt.Errorf("Cannot read -f file '%s': %w", name, err) //nolint:staticcheck // Varnish's wording
		}
		sources = append(sources, source)
	}
	return sources, nil
}

// backendVCL returns the VCL that -b stands for.
func backendVCL(address string) *vcl.Source {
	declaration := "{\n    .host = \"" + address + "\";\n}"
	switch {
	case strings.EqualFold(address, "none"):
		declaration = "none;"
	case strings.HasPrefix(address, "/"):
		declaration = "{\n    .path = \"" + address + "\";\n}"
	}
	return &vcl.Source{Name: "<-b argument>", Text: "vcl 4.1;\nbackend default " + declaration + "\n"}
}

func storeNames(stores []engine.Store) []string {
	names := make([]string, 0, len(stores))
	for _, store := range stores {
		names = append(names, store.Name)
	}
	return names
}
