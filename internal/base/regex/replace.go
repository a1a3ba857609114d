package regex

import (
	"fmt"
	"strings"
)

const (
	maxTemplateGroup = 9
	// maxReplacedBytes bounds a result, which can be as long as the subject
	// times the template.
	maxReplacedBytes = 16 << 20
)

// AppendReplace appends s to dst with the first match replaced by template, or
// with all set, every match. Only the first match may be empty, so replacing
// every `b*` in "abc" by "X" gives "XaXc", as Varnish's regsuball does.
//
// In the template, \0 is the match and \1 to \9 are its groups. A backslash
// before any other byte stands for that byte.
//
// If nothing matches, or on ErrLimit, dst is returned as it was.
func (re *Regexp) AppendReplace(dst []byte, s, template string, all bool) (out []byte, matched bool, err error) {
	m := re.matcher()
	if possible, _ := m.screen(s); !possible {
		return dst, false, nil
	}
	r := replacement{out: dst, limit: len(dst) + maxReplacedBytes, subject: s, template: template, all: all}
	err = m.replace(&r)
	return r.finish(dst, err)
}

func (m *matcher) replace(r *replacement) error {
	if m.plain != "" {
		r.addOccurrences(m.plain)
		return nil
	}
	if linear := m.linearFor(r.subject); linear != nil {
		if complete, err := linear.replace(r); complete {
			return err
		}
	}
	return m.backtracker().replace(r)
}

// replacement builds the result of AppendReplace from successive matches.
type replacement struct {
	out      []byte
	limit    int // on len(out)
	subject  string
	template string
	all      bool

	matched bool
	copied  int // subject[:copied] has been dealt with
}

func (r *replacement) overflowed() bool { return len(r.out) > r.limit }

// wantsMore reports whether another match could change the result.
func (r *replacement) wantsMore() bool {
	return !r.matched || r.all && r.copied < len(r.subject) && !r.overflowed()
}

// add replaces one match. spans holds the start and end of each group; an
// unset group has them equal.
func (r *replacement) add(spans []int) {
	r.out = append(r.out, r.subject[r.copied:spans[0]]...)
	r.matched, r.copied = true, spans[1]
	for i := 0; i < len(r.template) && !r.overflowed(); i++ {
		c := r.template[i]
		if c != '\\' || i+1 == len(r.template) {
			r.out = append(r.out, c)
			continue
		}
		i++
		c = r.template[i]
		if !isDigit(c) {
			r.out = append(r.out, c)
		} else if at := 2 * int(c-'0'); at < len(spans) && spans[at] < spans[at+1] {
			r.out = append(r.out, r.subject[spans[at]:spans[at+1]]...)
		} else {
			r.limit-- // an empty group takes time too
		}
	}
}

func (r *replacement) addOccurrences(text string) {
	for r.wantsMore() {
		i := strings.Index(r.subject[r.copied:], text)
		if i < 0 {
			return
		}
		r.add([]int{r.copied + i, r.copied + i + len(text)})
	}
}

func (r *replacement) finish(dst []byte, err error) ([]byte, bool, error) {
	if r.overflowed() {
		err = fmt.Errorf("%w: a result of more than %d MiB", ErrLimit, maxReplacedBytes>>20)
	}
	if err != nil || !r.matched {
		return dst, false, err
	}
	return append(r.out, r.subject[r.copied:]...), true, nil
}
