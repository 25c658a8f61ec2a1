package chp

import (
	"encoding/hex"
	"net/url"
	"strings"
	"time"
)

// The subtrees of the feed.
const (
	Services = "/services/"
	Jobs     = "/jobs/"
	Progress = "/progress/"
)

// MaxKey is more bytes than any key has.
const MaxKey = 1024

// The limits of a value under Progress.
const (
	MaxProgress = 4096
	DefaultTTL  = time.Minute
	MaxTTL      = 24 * time.Hour
)

// Kind says what a key stands for.
type Kind int

// The kinds of key.
const (
	ServiceKind Kind = iota + 1
	JobKind
	ProgressKind
)

// Key is a key of the feed, taken apart.
type Key struct {
	Kind    Kind
	Service string   // unless ProgressKind
	ID      [16]byte // unless ServiceKind
}

// ServiceKey is the key of a service's counts.
func ServiceKey(service string) string { return Services + escape(service) }

// JobsOf is the subtree of one service's jobs.
func JobsOf(service string) string { return Jobs + escape(service) + "/" }

// JobKey is the key of a job's status.
func JobKey(service string, id [16]byte) string { return JobsOf(service) + hex.EncodeToString(id[:]) }

// ProgressKey is the key of a job's progress.
func ProgressKey(id [16]byte) string { return Progress + hex.EncodeToString(id[:]) }

// ParseKey takes a key apart. It accepts only the spelling that the feed sends.
func ParseKey(text string) (key Key, ok bool) {
	if name, found := strings.CutPrefix(text, Services); found {
		key.Kind = ServiceKind
		key.Service, ok = ParseName(name)
	} else if rest, found := strings.CutPrefix(text, Jobs); found {
		name, id, _ := strings.Cut(rest, "/")
		key.Kind = JobKind
		if key.Service, ok = ParseName(name); ok {
			key.ID, ok = parseID(id)
		}
	} else if id, found := strings.CutPrefix(text, Progress); found {
		key.Kind = ProgressKind
		key.ID, ok = parseID(id)
	}
	if !ok {
		return Key{}, false
	}
	return key, true
}

// ParseName decodes the segment of a key that names a service.
func ParseName(segment string) (service string, ok bool) {
	service, err := url.PathUnescape(segment)
	return service, err == nil && service != "" && escape(service) == segment
}

func parseID(text string) (id [16]byte, ok bool) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != len(id) || strings.ToLower(text) != text {
		return id, false
	}
	return [16]byte(raw), true
}

// escape leaves only letters, digits and "-._~" as they are.
func escape(service string) string { return strings.ReplaceAll(url.QueryEscape(service), "+", "%20") }
