package main

import (
	"compress/gzip"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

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
