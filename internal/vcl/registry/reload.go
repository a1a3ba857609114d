package registry

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"cached/internal/vcl"
	"cached/internal/vcl/syntax"
)

// reloadName matches the names that reloads give, and those of varnishreload, so that
// each tidies up after the other.
var reloadName = regexp.MustCompile(`^reload_\d{8}_\d{6}(_\d+)?$`)

// isFile tells a file from a text with a made-up name, such as <vcl.inline>.
func isFile(source *vcl.Source) bool { return !strings.HasPrefix(source.Name, "<") }

// An origin is where the active VCL came from.
type origin struct {
	active, target *entry // differ if a label is active
	main           string
	files          []*vcl.Source // none if it did not come from a file
}

func (r *Registry) origin() (o origin) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.active == nil {
		return o
	}
	o.active, o.target = r.active, r.active.target()
	sources := o.target.program.Sources()
	o.main = sources[0].Name
	if isFile(sources[0]) {
		o.files = slices.DeleteFunc(slices.Clone(sources), func(s *vcl.Source) bool { return !isFile(s) })
	}
	return o
}

// ActiveFile returns the name of the file that the active VCL came from, if it did.
func (r *Registry) ActiveFile() (name string, ok bool) {
	o := r.origin()
	return o.main, o.files != nil
}

// Files returns the absolute names of the files that the loaded VCLs came from. It leaves
// out those whose texts were sent, since whoever sent them could have given any name.
func (r *Registry) Files() (names []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range r.entries {
		if e.isLabel() || e.sent {
			continue
		}
		for _, source := range e.program.Sources() {
			if path.IsAbs(source.Name) {
				names = append(names, path.Clean(source.Name))
			}
		}
	}
	return names
}

// reader returns a loader that finds includes as the first load did, and a function that reads the main file.
func (r *Registry) reader(o origin) (syntax.Loader, func() (*vcl.Source, error)) {
	loader := r.Loader()
	if o.target.sent { // Given is empty, and only marks the successor as sent too.
		loader.Path, loader.Given = slices.Insert(loader.Path, 0, path.Dir(o.main)), map[string]string{}
	}
	if r.config.Open != nil && slices.ContainsFunc(o.files, isForbidden) {
		loader.FS = reopeningFS(r.config.Open)
	}
	main := loader
	// vcc_unsafe_path has had its say on a file that was read, but not on a name that came with a text.
	main.BareNames = loader.BareNames && o.target.sent
	return loader, func() (*vcl.Source, error) { return main.Load(o.main) }
}

func isForbidden(source *vcl.Source) bool {
	file, err := os.OpenFile(source.Name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err == nil {
		_ = file.Close() // It was not even read.
	}
	return errors.Is(err, fs.ErrPermission)
}

// reopeningFS is the file system, and in it the files that the daemon could read before it gave up root.
type reopeningFS func(name string) (*os.File, error)

func (open reopeningFS) Open(name string) (fs.File, error) {
	file, err := open("/" + name)
	if err != nil {
		return nil, err
	}
	return file, nil
}

// A Snapshot is the files of the active VCL as they are on disk.
type Snapshot struct {
	Main string
	// Files names those that the active VCL was read from, and those that a reload would read.
	Files []string
	// Digest changes with the texts, or with the reason why they cannot be read or parsed.
	Digest [sha256.Size]byte
	// Loaded says that the active VCL has these very texts.
	Loaded bool
}

// Snapshot reads the files of the active VCL. It returns false if that has none.
func (r *Registry) Snapshot() (Snapshot, bool) {
	o := r.origin()
	if o.files == nil {
		return Snapshot{}, false
	}
	loader, read := r.reader(o)
	var found []*vcl.Source
	main, err := read()
	if err == nil {
		var tree *syntax.Tree
		if tree, err = syntax.Parse(main, loader); tree != nil {
			found = tree.Files
		}
	}
	s := Snapshot{Main: o.main, Loaded: err == nil && slices.EqualFunc(found, o.files, func(a, b *vcl.Source) bool { return *a == *b })}
	hash := sha256.New()
	_, _ = fmt.Fprintln(hash, err) // A hash takes anything.
	for _, file := range found {
		_, _ = fmt.Fprintf(hash, "%q %d %s", file.Name, len(file.Text), file.Text)
	}
	hash.Sum(s.Digest[:0])
	for _, file := range slices.Concat(o.files, found) {
		s.Files = append(s.Files, file.Name)
	}
	slices.Sort(s.Files)
	s.Files = slices.Compact(s.Files)
	return s, true
}

// Reload loads the active VCL's file again, or the given one if that is not empty, and
// switches to it, or changes nothing. If a label is active, the label moves. The VCL that
// was replaced stays for Rollback, and those of earlier reloads are discarded.
func (r *Registry) Reload(file string) (s Switch, err error) {
	r.deploying.Lock()
	defer r.deploying.Unlock()
	o, loader := r.origin(), r.Loader()
	read := func() (*vcl.Source, error) { return loader.Load(file) }
	switch {
	case o.active == nil:
		return s, cannot("No VCL is active, so there is none to reload. vcl.deploy loads a first one.")
	case file != "":
	case o.files == nil:
		return s, cannot("VCL '%s' came from %s, not from a file that could be loaded again.", o.target.name, o.main)
	default:
		loader, read = r.reader(o)
	}
	s.Active, s.Previous = r.freeName("reload_"+time.Now().UTC().Format(nameTime)), o.target.name
	s.Warnings, err = r.LoadWith(loader, s.Active, string(stateAuto), read)
	if err != nil {
		return Switch{}, stays(o, err)
	}
	if err := r.succeed(o, s.Active); err != nil {
		_ = r.Discard([]string{s.Active}) // It fails if somebody else has done so.
		return Switch{}, err
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if e := r.named(s.Active); e != nil {
		e.replaced = true
	}
	r.previous = o.target
	s.Discarded = r.discardSpare(func(e *entry) bool { return reloadName.MatchString(e.name) })
	return s, nil
}

// stays adds to a refusal that nothing has changed.
func stays(o origin, err error) error {
	return fmt.Errorf("%w\nVCL '%s' stays in use.", err, o.target.name) //nolint:staticcheck,revive // It is an admin reply.
}

// succeed gives the traffic of o to the named VCL, unless an operator has switched meanwhile.
func (r *Registry) succeed(o origin, name string) error {
	r.awaitProbes(name) // before the check, since this is what takes time
	if now := r.origin(); now.active != o.active || now.target != o.target {
		return cannot("Another VCL was made active during the reload, and stays in use.")
	}
	if o.active != o.target {
		return r.Label(o.active.name, name)
	}
	_, err := r.Use(name)
	return err
}
