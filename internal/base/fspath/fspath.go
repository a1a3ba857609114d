// Package fspath makes file names absolute without changing which file they name.
//
// filepath.Abs removes ".." by text. That is wrong after a symbolic link, such as
// a deployment's "current": the system goes to the parent of the link's target.
package fspath

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Abs returns the absolute name. It resolves only the links that a ".." follows.
// The others stay, so that the name follows them when they are switched.
func Abs(name string) (string, error) {
	if !filepath.IsAbs(name) {
		dir, err := os.Getwd()
		if err != nil {
			return "", err
		}
		name = dir + "/" + name
	}
	path := "/"
	for element := range strings.SplitSeq(name, "/") {
		if element == ".." {
			path = pastLink(path)
		}
		path = filepath.Join(path, element)
	}
	return path, nil
}

// pastLink returns where path leads if it is a link. Faults are left for whoever
// opens the file to report.
func pastLink(path string) string {
	if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeSymlink != 0 {
		if target, err := filepath.EvalSymlinks(path); err == nil {
			return target
		}
	}
	return path
}
