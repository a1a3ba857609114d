// Package fileserver is the VCL module whose backend serves the files of a directory, with
// the interface of vmod-fileserver.
//
// Every file is opened through an os.Root, so neither a URL nor a link leads out of the
// directory. That is opened anew for each request, so a deployment may replace it.
package fileserver

import (
	"bufio"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"io/fs"
	"mime"
	"net/http"
	"os"
	"path"
	"strings"
	"syscall"

	"cached/vmod"
)

const (
	systemTypes = "/etc/mime.types"
	// maxTypesFile is ten times the size of Debian's.
	maxTypesFile = 1 << 20
	// typeSize is what an entry of the table takes, with its share of the text.
	typeSize = 128
	// transferSize is the goroutine and the buffers of a response that is under way.
	transferSize = 16 << 10
)

// root is an object of the class of that name.
type root struct {
	backend     vmod.Director
	directory   string
	followLinks bool
	typeOf      func(extension string) string
	account     vmod.Account
}

// Module declares the module.
func Module() *vmod.Module {
	return &vmod.Module{Name: "fileserver", Classes: []vmod.Class{vmod.NewClass[root](
		vmod.Func4("root", vmod.Object[root](), vmod.ObjectName(), vmod.Text.Param("path"),
			vmod.String.Param("mime_db").Default(vmod.Str{}), vmod.Bool.Param("follow_links").Default(false), newRoot),
		vmod.Func1("backend", vmod.Backend, vmod.Self[root](), func(_ vmod.Context, r *root) vmod.Director { return r.backend }),
	)}}
}

func newRoot(ctx vmod.Context, name, directory string, typesFile vmod.Str, followLinks bool) *root {
	if directory == "" {
		ctx.Fail("fileserver.root() for %s: the path is empty", name)
		return nil
	}
	vcl := ctx.Loading()
	r := &root{directory: strings.Clone(directory), followLinks: followLinks, account: vcl.NewAccount()}
	var types map[string]string
	var err error
	r.typeOf = func(extension string) string { return types[strings.TrimPrefix(extension, ".")] }
	switch {
	case !typesFile.IsSet:
		types, _ = readTypes(systemTypes) // Small images lack it.
		if len(types) == 0 {
			r.typeOf = mime.TypeByExtension
		}
	case typesFile.Text != "":
		types, err = readTypes(typesFile.Text)
	}
	if err == nil {
		err = vcl.Reserve(vmod.OriginSize + int64(len(types))*typeSize)
	}
	if err != nil {
		ctx.Fail("fileserver.root() for %s: %v", name, err)
		return nil
	}
	r.backend = vcl.Backends().AddHandler(name, r)
	return r
}

// readTypes reads lines of a type and its extensions. The last line with an extension holds.
func readTypes(name string) (map[string]string, error) {
	file, info, err := openRegular(os.OpenFile, name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if info.Size() > maxTypesFile {
		return nil, fmt.Errorf("%s is larger than %d bytes", name, maxTypesFile)
	}
	types := make(map[string]string)
	lines := bufio.NewScanner(file)
	for lines.Scan() {
		line, _, _ := strings.Cut(lines.Text(), "#")
		if words := strings.Fields(line); len(words) > 1 {
			for _, extension := range words[1:] {
				types[extension] = words[0]
			}
		}
	}
	return types, lines.Err()
}

var errNotRegular = errors.New("not a regular file")

// openRegular does not wait for the other end of a named pipe.
func openRegular(open func(string, int, fs.FileMode) (*os.File, error), name string) (*os.File, fs.FileInfo, error) {
	file, err := open(name, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("%s: %w", name, errNotRegular)
	}
	if err != nil {
		file.Close()
		return nil, nil, err
	}
	return file, info, nil
}

func (r *root) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	if request.Method != http.MethodGet && request.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		answer(w, http.StatusMethodNotAllowed)
		return
	}
	charged := r.account.Charge(transferSize)
	if !charged {
		answer(w, http.StatusServiceUnavailable)
		return
	}
	defer r.account.Refund(transferSize)

	// Escapes stay as they are, so the name is the one that VCL has seen.
	name, _, _ := strings.Cut(request.RequestURI, "?")
	if strings.Contains(name, "//") || strings.HasSuffix(name, "/") || strings.HasSuffix(name, "/.") {
		answer(w, http.StatusNotFound) // Such a spelling would get past a rule of VCL that keeps a file private.
		return
	}
	name = path.Clean("/" + name)[1:]
	file, info, err := r.open(name)
	if err != nil {
		answer(w, statusFor(err))
		return
	}
	defer file.Close()
	w.Header()["Content-Type"] = nil // Nothing is guessed from the content.
	if kind := r.typeOf(path.Ext(name)); kind != "" {
		w.Header().Set("Content-Type", kind)
	}
	w.Header().Set("ETag", etag(info))
	http.ServeContent(w, request, "", info.ModTime(), io.NewSectionReader(file, 0, info.Size()))
}

func answer(w http.ResponseWriter, status int) {
	w.Header().Set("Content-Length", "0")
	w.WriteHeader(status)
}

func (r *root) open(name string) (*os.File, fs.FileInfo, error) {
	if name == "" {
		return nil, nil, errNotRegular
	}
	top, err := os.OpenRoot(r.directory)
	if err != nil {
		// A 404 would be cached, and outlast a directory that is only being replaced.
		return nil, nil, errNoRoot
	}
	defer top.Close()
	for end := 1; end <= len(name) && !r.followLinks; end++ {
		if end < len(name) && name[end] != '/' {
			continue
		}
		info, err := top.Lstat(name[:end])
		if err != nil {
			return nil, nil, err
		}
		if info.Mode().Type() == fs.ModeSymlink {
			return nil, nil, fs.ErrPermission
		}
	}
	return openRegular(top.OpenFile, name)
}

var errNoRoot = errors.New("the directory cannot be opened")

func statusFor(err error) int {
	errno, fromSystem := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, errNoRoot):
		return http.StatusServiceUnavailable
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, errNotRegular) || errno == syscall.ENOTDIR || errno == syscall.ENAMETOOLONG || errno == syscall.ENXIO:
		return http.StatusNotFound
	case errors.Is(err, fs.ErrPermission) || errno == syscall.ELOOP || !fromSystem: // The last is a link that leads out.
		return http.StatusForbidden
	}
	return http.StatusServiceUnavailable
}

// etag includes the inode, because images and packages give all their files one time.
func etag(info fs.FileInfo) string {
	sum := fnv.New64a()
	fmt.Fprint(sum, info.Size(), info.ModTime().UnixNano())
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		fmt.Fprint(sum, " ", stat.Ino)
	}
	return fmt.Sprintf(`"%x"`, sum.Sum64())
}
