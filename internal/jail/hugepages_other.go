//go:build !linux

package jail

import "errors"

func allowHugePages(bool) error { return errors.ErrUnsupported }
