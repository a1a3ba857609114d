// Package fspath makes file names absolute without changing which file they name.
//
// filepath.Abs removes ".." by text. After a symbolic link, such as a
// deployment's "current", the system takes it to another directory.
package fspath

import (
	"os"
	"path/filepath"
	"strings"
)

// Abs resolves links only as far as the last "..". Those after it stay, so that
// the name follows them when they are switched.
func Abs(name string) (string, error) {
	if !filepath.IsAbs(name) {
		dir, err := os.Getwd()
		if err != nil {
			return "", err
		}
		name = dir + "/" + name
	}
	const up = "/../"
	name += "/"
	if i := strings.LastIndex(name, up); i >= 0 {
		// If this fails, opening the file is the better place to hear of it.
		if dir, err := filepath.EvalSymlinks(name[:i+len(up)]); err == nil {
			return filepath.Join(dir, name[i+len(up):]), nil
		}
	}
	return filepath.Clean(name), nil
}
