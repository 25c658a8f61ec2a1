package storage

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
)

// A search has one order and two ways through it. If an index gives few enough
// jobs for the key, group or meta, it reads those and sorts them. Otherwise it
// scans the sections in order, until the page is full or it has read MaxRead jobs.
// Both stop at a position in the same order, so either can follow the other's cursor.

const (
	defaultMaxRead = 200_000
	// maxStep bounds one read of the store, which holds a snapshot or a connection.
	maxStep = 2000
	// stepCost is how many jobs a read counts for at least.
	stepCost = 50
	// maxScanTime ends a long scan early on a slow or busy machine.
	maxScanTime = time.Second
)

// MaxSorted is the most jobs that a call reads in order to sort them.
func MaxSorted(q *Query) int { return cmp.Or(q.MaxRead, defaultMaxRead) / 10 }

// Section is jobs that have an order among themselves:
//
//	Failed                    the latest failure first
//	Scheduled, not Blocked    by DueAt
//	Done                      by service, and the latest first
//	the others                by service, and as they are queued
type Section struct {
	State   State
	Blocked bool
}

// SectionOf returns the section that a job is in.
func SectionOf(job *Job) Section { return Section{job.State, job.Blocked} }

func (s Section) byService() bool {
	return s != Section{State: Failed} && s != Section{State: Scheduled}
}

// Place orders the jobs of a section, or of one service in it. Its numbers are the store's own.
type Place struct{ Major, Minor int64 }

// Start is before every job.
var Start = Place{math.MinInt64, math.MinInt64}

// Compare is negative if p comes first.
func (p Place) Compare(other Place) int {
	return cmp.Or(cmp.Compare(p.Major, other.Major), cmp.Compare(p.Minor, other.Minor))
}

// Entry is a job at its place.
type Entry struct {
	Job   Job
	Place Place
}

// Range asks for up to Limit jobs of a section.
type Range struct {
	Section
	Services []string // one if the section is by service, and otherwise all that the query allows
	After    Place
	Limit    int
}

// Scanned answers a Range.
type Scanned struct {
	// Entries are in order. They may include other sections' jobs, and leave out any that the query does not match.
	Entries []Entry
	Read    int   // how many jobs that took
	More    bool  // the range may have more
	Last    Place // if More, where to go on
}

// Index is what a store supplies for Search. Each call is one short read.
type Index interface {
	// Lookup returns jobs among which are all of these services' that have the query's
	// group and meta, or false if those are over limit. For a Key it returns exactly the
	// jobs that have it, however many. IDs may be repeated, or be those of closed jobs.
	Lookup(ctx context.Context, q *Query, services []string, limit int) (ids []uuid.UUID, ok bool, err error)
	// Load returns those of the jobs that exist, in any order.
	Load(ctx context.Context, ids []uuid.UUID) ([]Entry, error)
	Scan(ctx context.Context, q *Query, r Range) (Scanned, error)
}

// position is a point in the order of a whole search.
type position struct {
	section int
	service string // if the section is by service
	Place
}

func (p position) compare(other position) int {
	return cmp.Or(cmp.Compare(p.section, other.section), strings.Compare(p.service, other.service), p.Compare(other.Place))
}

// cursorMark starts a search's cursor, and is in none of List's.
const cursorMark = "s."

// IsSearchCursor tells a cursor of Search from one of List.
func IsSearchCursor(cursor string) bool { return strings.HasPrefix(cursor, cursorMark) }

// search is one call of Search.
type search struct {
	*Query
	index    Index
	sections []Section
	services []Service // those that the query allows, by name
	matches  func(*Job) bool
	at       position // all up to here has been listed or passed over
}

// Search is Store.Search, given the store's Services and its Index.
func Search(ctx context.Context, q Query, services []Service, index Index) (Page, error) {
	s := search{Query: &q, index: index, matches: Matcher(&q), at: position{Place: Start}}
	q.Limit, q.MaxRead = max(q.Limit, 1), cmp.Or(q.MaxRead, defaultMaxRead)
	for _, state := range q.States {
		if s.sections = append(s.sections, Section{State: state}); state == Scheduled {
			s.sections = append(s.sections, Section{state, true})
		}
	}
	if q.Cursor != "" && !s.resume() {
		return Page{}, ErrBadCursor
	}
	var names []string
	var jobs int64
	for _, service := range services {
		if q.Service == "" || q.Service == service.Name {
			s.services, names = append(s.services, service), append(names, service.Name)
			for _, state := range q.States {
				jobs += service.Counts.Of(state)
			}
		}
	}
	if indexed(&q) {
		ids, ok, err := index.Lookup(ctx, &q, names, int(min(jobs, int64(MaxSorted(&q)))))
		if err != nil {
			return Page{}, err
		} else if ok {
			return s.sort(ctx, ids)
		}
	}
	return s.scan(ctx)
}

// checksum ties a cursor to its query.
func (s *search) checksum(data []byte) []byte {
	var retrying string
	if s.Retrying != nil {
		retrying = fmt.Sprint(*s.Retrying)
	}
	conditions := []string{s.Service, fmt.Sprint(s.States, s.Blocked), s.Key, s.Group, s.Meta.String(), s.Error, s.Reason, retrying, string(data)}
	return binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(fmt.Appendf(nil, "%q", conditions)))
}

func (s *search) cursor() string {
	data := binary.BigEndian.AppendUint64([]byte{byte(s.at.section)}, uint64(s.at.Major))
	data = append(binary.BigEndian.AppendUint64(data, uint64(s.at.Minor)), s.at.service...)
	return cursorMark + base64.RawURLEncoding.EncodeToString(append(s.checksum(data), data...))
}

func (s *search) resume() bool {
	const fixedSize = crc32.Size + 1 + 8 + 8
	text, marked := strings.CutPrefix(s.Cursor, cursorMark)
	data, err := base64.RawURLEncoding.DecodeString(text)
	if !marked || err != nil || len(data) < fixedSize || !bytes.Equal(data[:crc32.Size], s.checksum(data[crc32.Size:])) {
		return false
	}
	data = data[crc32.Size:]
	s.at = position{int(data[0]), string(data[17:]), Place{int64(binary.BigEndian.Uint64(data[1:])), int64(binary.BigEndian.Uint64(data[9:]))}}
	return true
}

func (s *search) positionOf(e *Entry) position {
	section := SectionOf(&e.Job)
	at := position{section: slices.Index(s.sections, section), Place: e.Place}
	if section.byService() {
		at.service = e.Job.Service
	}
	return at
}

// sort pages through some jobs. It keeps only the first page's in memory.
func (s *search) sort(ctx context.Context, ids []uuid.UUID) (page Page, _ error) {
	slices.SortFunc(ids, func(a, b uuid.UUID) int { return bytes.Compare(a[:], b[:]) })
	type found struct {
		job Job
		at  position
	}
	var first []*found
	for part := range slices.Chunk(slices.Compact(ids), maxStep) {
		entries, err := s.index.Load(ctx, part)
		if err != nil {
			return Page{}, err
		}
		for i := range entries {
			if at := s.positionOf(&entries[i]); at.compare(s.at) > 0 && s.matches(&entries[i].Job) {
				first = append(first, &found{entries[i].Job, at})
			}
		}
		slices.SortFunc(first, func(a, b *found) int { return a.at.compare(b.at) })
		first = slices.Delete(first, min(len(first), s.Limit+1), len(first))
	}
	for _, f := range first {
		if len(page.Jobs) == s.Limit {
			page.Next = s.cursor()
			break
		}
		page.Jobs, s.at = append(page.Jobs, f.job), f.at
	}
	return page, nil
}

// nextRange moves on to the first range that may have jobs, unless it is in one.
func (s *search) nextRange() (r Range, ok bool) {
	for ; s.at.section < len(s.sections); s.at = (position{section: s.at.section + 1, Place: Start}) {
		r = Range{Section: s.sections[s.at.section]}
		if s.Blocked && !r.Blocked || s.Retrying != nil && *s.Retrying && !Retrying(&Job{State: r.State, Attempts: 1}) {
			continue
		}
		from, _ := slices.BinarySearchFunc(s.services, s.at.service, func(a Service, name string) int { return strings.Compare(a.Name, name) })
		for _, service := range s.services[from:] {
			// A pending job may have been claimed since the count.
			if service.Counts.Of(r.State) == 0 && (r.State != Running || service.Counts.Pending == 0) {
				continue
			}
			if r.Services = append(r.Services, service.Name); r.byService() {
				if service.Name != s.at.service {
					s.at.service, s.at.Place = service.Name, Start
				}
				break
			}
		}
		if r.After = s.at.Place; len(r.Services) > 0 {
			return r, true
		}
	}
	return Range{}, false
}

func (s *search) scan(ctx context.Context) (page Page, _ error) {
	start := time.Now()
	// One job more than fits shows that there is a next page.
	for read, step := 0, s.Limit+1; ; {
		r, ok := s.nextRange()
		if !ok {
			return page, nil
		} else if read >= s.MaxRead || read > maxStep && time.Since(start) > maxScanTime {
			page.Next = s.cursor()
			return page, nil
		}
		r.Limit = min(step, maxStep, s.MaxRead)
		scanned, err := s.index.Scan(ctx, s.Query, r)
		if err != nil {
			return Page{}, err
		}
		read += max(scanned.Read, stepCost)
		for i := range scanned.Entries {
			e := &scanned.Entries[i]
			if read += len(e.Job.LastError) >> 8; SectionOf(&e.Job) != r.Section || !s.matches(&e.Job) {
				continue
			} else if len(page.Jobs) == s.Limit {
				page.Next = s.cursor()
				return page, nil
			}
			page.Jobs, s.at.Place = append(page.Jobs, e.Job), e.Place
		}
		switch {
		case scanned.More:
			s.at.Place, step = scanned.Last, 4*r.Limit
		case r.byService():
			s.at.service, s.at.Place = s.at.service+"\x00", Start
		default:
			s.at = position{section: s.at.section + 1, Place: Start}
		}
	}
}
