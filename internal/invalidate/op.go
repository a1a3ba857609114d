package invalidate

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"cached/ban"
	"cached/cache"
	"cached/internal/base/escape"
	"cached/internal/wire/header"
)

// Kind is a way to invalidate. The text is that of ban.log.
type Kind string

// The kinds. BanNow and BanSoft wait until every stored object has been checked, and count.
const (
	Ban          Kind = "ban"
	BanNow       Kind = "ban.now"
	BanSoft      Kind = "ban.soft"
	Purge        Kind = "purge"
	PurgeSoft    Kind = "purge.soft"
	TagPurge     Kind = "tag.purge"
	TagPurgeSoft Kind = "tag.purge -s"
	// Collapse is the cache's own ban of everything, in place of too many bans.
	Collapse Kind = "ban.collapse"
	// HoldEnd is the repetition of an invalidation at the end of its hold.
	HoldEnd Kind = "hold.end"
)

// Kinds lists every Kind.
func Kinds() []Kind {
	return []Kind{Ban, BanNow, BanSoft, Purge, PurgeSoft, TagPurge, TagPurgeSoft, Collapse, HoldEnd}
}

// Errors that clients tell apart, or match the text of.
//
//nolint:staticcheck // The texts are replies, and start with a capital.
var (
	ErrTooFew = errors.New("Too few parameters")
	errUnset  = errors.New("Null argument")
	errNoTag  = errors.New("No tag was given: the arguments are empty, or only commas and spaces")
	errTimed  = errors.New("A ban on obj.age, obj.ttl or obj.last_hit cannot have a hold, since it says nothing of the pages that are fetched after it")
)

// Op is an invalidation as somebody asked for it.
type Op struct {
	Kind Kind
	// FromAdmin says that it came through the admin port.
	FromAdmin bool
	// Words are the tags, or a ban that the admin protocol has split into words.
	Words []string
	// Text is a ban as VCL writes it, if Words is nil. Unset says that VCL gave no string.
	Text  string
	Unset bool

	// Key is what a purge is for, and Target the host and URL that it stands for.
	Key    cache.Key
	Target string
	// TTL, Grace and Keep are those of [cache.Invalidation].
	TTL, Grace, Keep time.Duration

	// Hold and Refill are those of [cache.FollowUp].
	Hold   time.Duration
	Refill bool
}

func (op *Op) parse(by cache.Source) (n *cache.Invalidation, err error) {
	by.Target = op.Target
	n = &cache.Invalidation{Soft: op.Kind == BanSoft || op.Kind == PurgeSoft || op.Kind == TagPurgeSoft, Source: by}
	switch op.Kind {
	case Purge, PurgeSoft:
		n.Scope, n.Key, n.TTL, n.Grace, n.Keep = cache.ByKey, op.Key, op.TTL, op.Grace, op.Keep
	case TagPurge, TagPurgeSoft:
		n.Scope, n.Tags = cache.ByTags, op.Words
		if !slices.ContainsFunc(op.Words, holdsTag) {
			err = errNoTag
		}
	default:
		n.Scope = cache.ByBan
		n.Expr, err = op.ParseBan()
	}
	n.Time, n.FollowUp = time.Now(), cache.FollowUp{Hold: op.Hold, Refill: op.Refill}
	if err != nil || op.Hold == 0 {
		return n, err
	}
	n.FollowUp.HoldID = newHoldID()
	if n.Scope == cache.ByBan && movesWithTime(n.Expr) {
		return n, errTimed
	}
	return n, CheckHold(op.Hold)
}

// CheckHold says what is wrong with the length of a hold, if anything.
func CheckHold(length time.Duration) error {
	if length < 0 || length > MaxHold {
		return fmt.Errorf("A hold lasts from 0 to %.0f hours, not %v", MaxHold.Hours(), length) //nolint:staticcheck // It is a reply.
	}
	return nil
}

func movesWithTime(e *ban.Expr) bool {
	for condition := range slices.Chunk(e.Words(), 4) {
		if slices.Contains([]string{"obj.age", "obj.ttl", "obj.last_hit"}, condition[0]) {
			return true
		}
	}
	return false
}

func holdsTag(word string) bool {
	return slices.ContainsFunc([]byte(word), func(c byte) bool { return !header.EndsTag(c) })
}

// ParseBan returns the expression in Words or Text.
func (op *Op) ParseBan() (*ban.Expr, error) {
	words := op.Words
	switch {
	case op.Unset:
		return nil, errUnset
	case words == nil:
		return ban.ParseString(op.Text)
	case len(words) == 2 && !joinsOperatorAndArgument(words[1]):
		return nil, ErrTooFew
	case strings.HasPrefix(words[0], "-"):
		return nil, fmt.Errorf("Unknown flag %s", escape.Line(words[0])) //nolint:staticcheck // It is a reply.
	}
	expr, err := ban.Parse(words)
	if err != nil {
		return nil, err
	}
	return expr, expr.Check()
}

func joinsOperatorAndArgument(word string) bool {
	argument := strings.TrimLeft(word, "=!~<>")
	return argument != "" && argument != word
}

// kindOf names an invalidation that comes from elsewhere.
func kindOf(n *cache.Invalidation) Kind {
	hard, soft := Ban, BanSoft
	switch n.Scope {
	case cache.ByKey:
		hard, soft = Purge, PurgeSoft
	case cache.ByTags:
		hard, soft = TagPurge, TagPurgeSoft
	}
	if n.Soft {
		return soft
	}
	return hard
}
