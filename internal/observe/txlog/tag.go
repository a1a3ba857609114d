package txlog

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// A Tag says what a record is about. The numbers are those of Varnish 7.1;
// a [Format] has those of another release.
type Tag uint8

// The tags, in wire order. Some are never written here; they keep their place
// so that vsl_mask accepts their names.
const (
	Debug Tag = iota + 1
	Error
	CLI
	SessOpen
	SessClose
	BackendOpen
	BackendReuse
	BackendClose
	HTTPGarbage
	Proxy
	ProxyGarbage
	Backend
	Length
	FetchError
	ReqMethod
	ReqURL
	ReqProtocol
	ReqStatus
	ReqReason
	ReqHeader
	ReqUnset
	ReqLost
	RespMethod
	RespURL
	RespProtocol
	RespStatus
	RespReason
	RespHeader
	RespUnset
	RespLost
	BereqMethod
	BereqURL
	BereqProtocol
	BereqStatus
	BereqReason
	BereqHeader
	BereqUnset
	BereqLost
	BerespMethod
	BerespURL
	BerespProtocol
	BerespStatus
	BerespReason
	BerespHeader
	BerespUnset
	BerespLost
	ObjMethod
	ObjURL
	ObjProtocol
	ObjStatus
	ObjReason
	ObjHeader
	ObjUnset
	ObjLost
	BogoHeader
	LostHeader
	TTL
	FetchBody
	VCLACL
	VCLCall
	VCLTrace
	VCLReturn
	ReqStart
	Hit
	HitPass
	ExpBan
	ExpKill
	WorkThread
	ESIXMLError
	Hash
	BackendHealth
	VCLLog
	VCLError
	Gzip
	Link
	Begin
	End
	VSL
	Storage
	Timestamp
	ReqAcct
	PipeAcct
	BereqAcct
	VfpAcct
	Witness
	BackendStart
	H2RxHdr
	H2RxBody
	H2TxHdr
	H2TxBody
	HitMiss
	Filters
	SessError
	VCLUse
	Notice
	VdpAcct

	// Varnish 7.1 has none of these, so they are logged only under a [Format] that has.
	BackendSSL
	TLS
	ReqTarget

	endOfTags
)

var tagNames = withFamilyNames([endOfTags]string{
	Debug:         "Debug",
	Error:         "Error",
	CLI:           "CLI",
	SessOpen:      "SessOpen",
	SessClose:     "SessClose",
	BackendOpen:   "BackendOpen",
	BackendReuse:  "BackendReuse",
	BackendClose:  "BackendClose",
	HTTPGarbage:   "HttpGarbage",
	Proxy:         "Proxy",
	ProxyGarbage:  "ProxyGarbage",
	Backend:       "Backend",
	Length:        "Length",
	FetchError:    "FetchError",
	BogoHeader:    "BogoHeader",
	LostHeader:    "LostHeader",
	TTL:           "TTL",
	FetchBody:     "Fetch_Body",
	VCLACL:        "VCL_acl",
	VCLCall:       "VCL_call",
	VCLTrace:      "VCL_trace",
	VCLReturn:     "VCL_return",
	ReqStart:      "ReqStart",
	Hit:           "Hit",
	HitPass:       "HitPass",
	ExpBan:        "ExpBan",
	ExpKill:       "ExpKill",
	WorkThread:    "WorkThread",
	ESIXMLError:   "ESI_xmlerror",
	Hash:          "Hash",
	BackendHealth: "Backend_health",
	VCLLog:        "VCL_Log",
	VCLError:      "VCL_Error",
	Gzip:          "Gzip",
	Link:          "Link",
	Begin:         "Begin",
	End:           "End",
	VSL:           "VSL",
	Storage:       "Storage",
	Timestamp:     "Timestamp",
	ReqAcct:       "ReqAcct",
	PipeAcct:      "PipeAcct",
	BereqAcct:     "BereqAcct",
	VfpAcct:       "VfpAcct",
	Witness:       "Witness",
	BackendStart:  "BackendStart",
	H2RxHdr:       "H2RxHdr",
	H2RxBody:      "H2RxBody",
	H2TxHdr:       "H2TxHdr",
	H2TxBody:      "H2TxBody",
	HitMiss:       "HitMiss",
	Filters:       "Filters",
	SessError:     "SessError",
	VCLUse:        "VCL_use",
	Notice:        "Notice",
	VdpAcct:       "VdpAcct",
	BackendSSL:    "BackendSSL",
	TLS:           "TLS",
	ReqTarget:     "ReqTarget",
})

// withFamilyNames adds the names of the tags that describe a message, such as ReqURL.
func withFamilyNames(names [endOfTags]string) [endOfTags]string {
	messages := map[Family]string{FamilyReq: "Req", FamilyResp: "Resp", FamilyBereq: "Bereq", FamilyBeresp: "Beresp", FamilyObj: "Obj"}
	for family, message := range messages {
		for i, part := range []string{"Method", "URL", "Protocol", "Status", "Reason", "Header", "Unset", "Lost"} {
			names[int(family)+i] = message + part
		}
	}
	return names
}

// String returns the name that varnishlog prints for t.
func (t Tag) String() string {
	if t == 0 || t >= endOfTags {
		return "Tag(" + strconv.Itoa(int(t)) + ")"
	}
	return tagNames[t]
}

// TagNames returns the name of every tag, in the order of their numbers.
func TagNames() []string { return slices.Clone(tagNames[Debug:]) }

// tagNamed finds a tag by its name, in any case.
func tagNamed(name string) (Tag, bool) {
	for t := Debug; t < endOfTags; t++ {
		if strings.EqualFold(name, tagNames[t]) {
			return t, true
		}
	}
	return 0, false
}

// TagsMatching returns the tags that a name or a pattern stands for, in any case. A pattern has a
// star at one end. The start of a name will do if only one tag has it.
func TagsMatching(pattern string) (tags []Tag, err error) {
	if tag, ok := tagNamed(pattern); ok {
		return []Tag{tag}, nil
	}
	prefix, suffix, isGlob := strings.Cut(strings.ToLower(pattern), "*")
	for t := Debug; t < endOfTags; t++ {
		if name := strings.ToLower(tagNames[t]); strings.HasPrefix(name, prefix) && strings.HasSuffix(name, suffix) {
			tags = append(tags, t)
		}
	}
	switch {
	case len(tags) == 0:
		return nil, fmt.Errorf("no tag is named %q", pattern)
	case len(tags) > 1 && !isGlob:
		return nil, fmt.Errorf("%q may mean %v or %v", pattern, tags[0], tags[1])
	}
	return tags, nil
}

// IsField reports whether records with this tag are header lines.
func (t Tag) IsField() bool {
	return ReqMethod <= t && t <= ObjLost && (t-ReqMethod)%(RespMethod-ReqMethod) >= ReqHeader-ReqMethod
}

// MarshalText implements [encoding.TextMarshaler].
func (t Tag) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (t *Tag) UnmarshalText(name []byte) error {
	i := slices.Index(tagNames[:], string(name))
	if i < 0 {
		return fmt.Errorf("no tag is named %q", name)
	}
	*t = Tag(i)
	return nil
}

// A Family is the run of eight tags that describe one HTTP message.
type Family Tag

// The five messages of a transaction.
const (
	FamilyReq    = Family(ReqMethod)
	FamilyResp   = Family(RespMethod)
	FamilyBereq  = Family(BereqMethod)
	FamilyBeresp = Family(BerespMethod)
	FamilyObj    = Family(ObjMethod)
)

// Method returns the tag for the request method.
func (f Family) Method() Tag { return Tag(f) }

// URL returns the tag for the request target.
func (f Family) URL() Tag { return Tag(f) + 1 }

// Protocol returns the tag for the protocol version.
func (f Family) Protocol() Tag { return Tag(f) + 2 }

// Status returns the tag for the status code.
func (f Family) Status() Tag { return Tag(f) + 3 }

// Reason returns the tag for the reason phrase.
func (f Family) Reason() Tag { return Tag(f) + 4 }

// Header returns the tag for a header line received or added.
func (f Family) Header() Tag { return Tag(f) + 5 }

// Unset returns the tag for a header line removed.
func (f Family) Unset() Tag { return Tag(f) + 6 }

// A Mask is a set of tags that are kept out of the log: the value of the
// vsl_mask parameter. The zero Mask hides nothing.
type Mask struct{ hidden tagSet }

// DefaultMask returns the mask that a daemon starts with.
func DefaultMask() Mask {
	var m Mask
	for _, t := range []Tag{
		Debug, ExpKill, H2RxBody, H2RxHdr, H2TxBody, H2TxHdr, Hash, ObjHeader,
		ObjProtocol, ObjReason, ObjStatus, VCLTrace, VdpAcct, VfpAcct, WorkThread, ReqTarget,
	} {
		m.hidden.add(t)
	}
	return m
}

// Apply returns m changed by a list of items, separated by commas or spaces:
// "-Tag" hides a tag, "+Tag" shows it, "all" shows every tag, "none" hides every tag,
// and "default" starts over from [DefaultMask]. Errors are worded for the reply to param.set.
func (m Mask) Apply(changes string) (Mask, error) {
	isSeparator := func(r rune) bool { return r == ',' || unicode.IsSpace(r) }
	for item := range strings.FieldsFuncSeq(changes, isSeparator) {
		switch item {
		case "default":
			m = DefaultMask()
			continue
		case "all":
			m = Mask{}
			continue
		case "none":
			m = Mask{Mask{}.shown()}
			continue
		}
		tag, known := tagNamed(item[1:])
		switch {
		case item[0] != '+' && item[0] != '-':
			return Mask{}, fmt.Errorf("Missing '+' or '-' (%s)", item) //nolint:staticcheck // Varnish's wording
		case !known:
			return Mask{}, fmt.Errorf("Unknown VSL tag (%s)", item) //nolint:staticcheck // Varnish's wording
		case item[0] == '-':
			m.hidden.add(tag)
		default:
			m.hidden.remove(tag)
		}
	}
	return m, nil
}

// String lists the hidden tags as param.show prints them.
func (m Mask) String() string {
	var items []string
	for t := Debug; t < endOfTags; t++ {
		if m.hidden.has(t) {
			items = append(items, "-"+t.String())
		}
	}
	if items == nil {
		return "(all enabled)"
	}
	return strings.Join(items, ",")
}

// shown returns the tags that m lets through.
func (m Mask) shown() tagSet {
	var s tagSet
	for t := Debug; t < endOfTags; t++ {
		if !m.hidden.has(t) {
			s.add(t)
		}
	}
	return s
}

// A tagSet has a bit for every possible Tag, so testing one needs no bounds check.
type tagSet [4]uint64

func (s *tagSet) has(t Tag) bool { return s[t/64]&(1<<(t%64)) != 0 }
func (s *tagSet) add(t Tag)      { s[t/64] |= 1 << (t % 64) }
func (s *tagSet) remove(t Tag)   { s[t/64] &^= 1 << (t % 64) }
