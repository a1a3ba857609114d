//go:build !linux

package tcp

import "errors"

var errNotLinux = errors.New("it works only on Linux")

func setCongestion(int, string) error { return errNotLinux }
func setPacingRate(int, int) error    { return errNotLinux }
func readInfo(int) (info, error)      { return info{}, errNotLinux }
