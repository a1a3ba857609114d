package disk

import "fmt"

// CheckDir says why Open would refuse a directory as something other than a store.
// It neither locks nor changes one that exists.
func CheckDir(path string) error {
	dir, err := OS{}.OpenDir(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	r := recovery{dir: dir}
	others, err := r.list()
	if err != nil {
		return err
	}
	var text []byte
	if size, found := r.sizes[formatName]; !found && !onlyBodies(others) {
		return errForeign(others[0])
	} else if size > 0 {
		text, err = readSmall(dir, formatName)
	}
	if err != nil || onlyBodies(others) && tornFormat(string(text)) {
		return err
	}
	return checkFormat(string(text))
}

func errForeign(name string) error {
	return fmt.Errorf("the directory is neither empty nor a store: it holds %q, and no file %q", name, formatName)
}
