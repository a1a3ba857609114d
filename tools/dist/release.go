package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

var allPlatforms = []string{"linux/amd64", "linux/arm64", "darwin/amd64", "darwin/arm64"}

// A release is one run of "make dist".
type release struct {
	share, out string
	buildVCS   string
	date       time.Time

	work    string // a temporary directory
	version string
}

// make writes the archives and packages of the platforms, by default all, and
// the checksums of those files.
func (r *release) make(platforms []string) (err error) {
	for _, platform := range platforms {
		if !slices.Contains(allPlatforms, platform) {
			return fmt.Errorf("unknown platform %q: use %s", platform, strings.Join(allPlatforms, ", "))
		}
	}
	if len(platforms) == 0 {
		platforms = allPlatforms
	}
	r.work, err = os.MkdirTemp("", "dist")
	if err != nil {
		return err
	}
	defer os.RemoveAll(r.work)

	products := make(tree)
	for _, platform := range platforms {
		fmt.Println("building", platform)
		system, arch, _ := strings.Cut(platform, "/")
		files, err := r.gather([]string{"CGO_ENABLED=0", "GOOS=" + system, "GOARCH=" + arch})
		if err != nil {
			return err
		}
		name := fmt.Sprintf("cached-%s-%s-%s", r.version, system, arch)
		products[name+".tar.gz"], err = archive(name, files, r.date)
		if err != nil {
			return err
		}
		if system == "linux" {
			if err := r.packageForDebian(files, arch, products); err != nil {
				return err
			}
		}
	}
	products["SHA256SUMS"] = checksums(products)
	fmt.Printf("writing to %s:\n%s", r.out, products["SHA256SUMS"])
	return products.write(r.out)
}

// gather builds for one platform, and returns the files as they lie under a prefix.
func (r *release) gather(env []string) (tree, error) {
	bin := filepath.Join(r.work, "bin")
	// Stripping drops only what a debugger needs: panics and profiles keep their names.
	if _, err := output(env, "go", "build", "-trimpath", "-buildvcs="+r.buildVCS, "-ldflags=-s -w", "-o", bin+"/", "./cmd/..."); err != nil {
		return nil, err
	}
	version, err := versionOf(filepath.Join(bin, "cached"))
	if err != nil {
		return nil, err
	}
	if r.version != "" && r.version != version {
		return nil, fmt.Errorf("the source changed during the build, from %s to %s", r.version, version)
	}
	r.version = version

	files := make(tree)
	files[docDir+"copyright"], err = licences(env)
	err = errors.Join(err, files.add("bin", bin), files.add("share", r.share))
	for _, name := range []string{"README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs", "examples", "contrib"} {
		err = errors.Join(err, files.add(docDir+name, name))
	}
	return files, err
}

const docDir = "share/doc/cached/"

// licences returns our licence and those of the code that is linked in, most of
// which ask to go along with a binary.
func licences(env []string) ([]byte, error) {
	const format = `{{if .Standard}}Go{{"\t"}}{{.Root}}{{else if not .Module.Main}}{{.Module.Path}}{{"\t"}}{{.Module.Dir}}{{end}}`
	list, err := output(env, "go", "list", "-deps", "-f", format, "./cmd/...")
	if err != nil {
		return nil, err
	}
	text, err := os.ReadFile("LICENSE")
	if err != nil {
		return nil, err
	}
	for _, line := range slices.Compact(slices.Sorted(strings.Lines(string(list)))) {
		module, dir, _ := strings.Cut(strings.TrimSpace(line), "\t")
		notices, err := noticesIn(dir)
		if err != nil {
			return nil, fmt.Errorf("the licence of %s: %w", module, err)
		}
		text = fmt.Appendf(text, "\n======== The programs include %s ========\n%s", module, notices)
	}
	return text, nil
}

func noticesIn(dir string) ([]byte, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var text []byte
	for _, entry := range entries {
		stem, _, _ := strings.Cut(strings.ToUpper(entry.Name()), ".")
		if !entry.IsDir() && slices.Contains([]string{"LICENSE", "LICENCE", "COPYING", "NOTICE"}, stem) {
			notice, err := os.ReadFile(filepath.Join(dir, entry.Name()))
			if err != nil {
				return nil, err
			}
			text = append(append(text, '\n'), notice...)
		}
	}
	if text == nil {
		return nil, fmt.Errorf("none found in %s", dir)
	}
	return text, nil
}

// archive returns the files as a gzipped tar file that unpacks to the directory top.
func archive(top string, files tree, date time.Time) ([]byte, error) {
	var plain bytes.Buffer
	w := tar.NewWriter(&plain)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		header := &tar.Header{Name: top + "/" + name, Mode: int64(mode(name)), Size: int64(len(files[name])), ModTime: date}
		if err := w.WriteHeader(header); err != nil {
			return nil, err
		}
		if _, err := w.Write(files[name]); err != nil {
			return nil, err
		}
	}
	if err := w.Close(); err != nil {
		return nil, err
	}
	return compress(plain.Bytes(), gzip.DefaultCompression), nil
}

func compress(plain []byte, level int) []byte {
	var packed bytes.Buffer
	w, _ := gzip.NewWriterLevel(&packed, level) // The levels are constants,
	_, _ = w.Write(plain)                       // and a buffer takes every write.
	_ = w.Close()
	return packed.Bytes()
}

// checksums lists the files in the form that "sha256sum -c" reads.
func checksums(files tree) []byte {
	var list []byte
	for _, name := range slices.Sorted(maps.Keys(files)) {
		list = fmt.Appendf(list, "%x  %s\n", sha256.Sum256(files[name]), name)
	}
	return list
}

// nfpm is run by its version, which keeps its many modules out of go.mod.
const nfpm = "github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0"

const maintainer = "The cached authors <maintainers@cached.example>"

// packageForDebian adds to products the packages that the directories of
// packaging/ describe, with files under /usr.
func (r *release) packageForDebian(files tree, arch string, products tree) error {
	stage, debs := filepath.Join(r.work, "stage-"+arch), filepath.Join(r.work, "debs")
	layout := r.debianLayout(files)
	if err := layout.write(stage); err != nil {
		return err
	}
	for name := range layout { // nfpm keeps the times of a tree's files
		if err := os.Chtimes(filepath.Join(stage, name), r.date, r.date); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(debs, 0o755); err != nil {
		return err
	}
	env := []string{
		"STAGE=" + stage, "ARCH=" + arch, "VERSION=" + r.version, "MAINTAINER=" + maintainer,
		fmt.Sprint("SOURCE_DATE_EPOCH=", r.date.Unix()),
	}
	for _, name := range []string{"cached", "varnish-names"} {
		config := filepath.Join("packaging", name, "nfpm.yaml")
		if _, err := output(env, "go", "run", nfpm, "package", "--packager", "deb", "--config", config, "--target", debs); err != nil {
			return err
		}
	}
	return products.add(".", debs)
}

// debianLayout adapts the files of an archive to Debian's policy.
func (r *release) debianLayout(files tree) tree {
	changelog := fmt.Appendf(nil, "cached (%s) unstable; urgency=medium\n\n  * The changes are in the history of the source.\n\n -- %s  %s\n",
		r.version, maintainer, r.date.Format(time.RFC1123Z))
	layout := tree{docDir + "changelog.gz": compress(changelog, gzip.BestCompression)}
	for name, content := range files {
		if strings.HasPrefix(name, "share/man/") {
			name, content = name+".gz", compress(content, gzip.BestCompression)
		}
		layout[strings.Replace(name, "zsh/site-functions", "zsh/vendor-completions", 1)] = content
	}
	return layout
}
