//go:build !linux

package jail

// becomeOpener keeps root, whose rights cannot be had singly here.
func (Account) becomeOpener() error { return nil }
