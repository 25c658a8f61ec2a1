package store

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"math"
	"slices"
)

// A cursor is the last key of queuesTable that was listed, sealed together with
// the filter that it belongs to.

func filterIdentity(f Filter) []byte { return appendText(nameKey(f.Service), string(f.State)) }

func encodeCursor(f Filter, key []byte) string {
	return base64.RawURLEncoding.EncodeToString(seal(queuesTable, filterIdentity(f), bytes.Clone(key)))
}

// decodeCursor returns the key that the page starts after, or nil for the first page.
func decodeCursor(f Filter) ([]byte, error) {
	if f.Cursor == "" {
		return nil, nil
	}
	sealed, err := base64.RawURLEncoding.DecodeString(f.Cursor)
	key, ok := unseal(queuesTable, filterIdentity(f), sealed)
	if err != nil || !ok {
		return nil, ErrBadCursor
	}
	return key, nil
}

// List implements Store.
func (b *Bolt) List(ctx context.Context, filter Filter) (page Page, err error) {
	after, err := decodeCursor(filter)
	if err != nil {
		return Page{}, err
	}
	if filter.State != "" && !slices.Contains(States(), filter.State) {
		return Page{}, fmt.Errorf("there is no state %q; use one of %v", filter.State, States())
	}
	walk := b.eachListed
	if filter.State == Running {
		walk = b.eachRunning
	}
	err = b.read(ctx, func(v *view) (err error) {
		page = Page{}
		var last []byte
		walk(v, filter, after, func(key, value []byte) bool {
			if len(page.Jobs) == max(filter.Limit, 1) {
				page.Next = encodeCursor(filter, last)
				return false
			}
			var r record
			r, err = v.recordAt(queuesTable, key, value)
			page.Jobs, last = append(page.Jobs, b.claims.withClaim(&r)), key
			return err == nil
		})
		return err
	}, nil)
	if err != nil {
		return Page{}, err
	}
	return page, nil
}

// eachListed visits the entries that a filter selects, and any that is damaged.
// It seeks past other services and states.
func (b *Bolt) eachListed(v *view, filter Filter, after []byte, visit func(key, value []byte) bool) {
	var start []byte
	if after != nil {
		start = append(slices.Clip(after), 0)
	} else if filter.Service != "" {
		start = nameKey(filter.Service)
	}
	cursor := v.cursor(queuesTable)
	for key, value := cursor.Seek(start); key != nil; {
		id, sound := decodeEntry(queuesTable, key, value)
		at, _ := decodeQueueKey(key)
		switch {
		case sound && filter.Service != "" && at.service != filter.Service:
			return
		case sound && filter.State != "" && at.state != filter.State:
			from, to := key, queuePrefix(nil, at.service, filter.State)
			if stateCode(at.state) > stateCode(filter.State) {
				to[len(to)-1] = math.MaxUint8
			}
			if key, value = cursor.Seek(to); key != nil && bytes.Compare(key, from) <= 0 {
				visit(key, nil) // Only damage puts keys out of order.
				return
			}
			continue
		case sound && filter.State == Pending && b.claims.byID[id] != nil:
		case !visit(key, value):
			return
		}
		key, value = cursor.Next()
	}
}

// eachRunning visits the entries of claimed jobs, which memory knows.
func (b *Bolt) eachRunning(v *view, filter Filter, after []byte, visit func(key, value []byte) bool) {
	var keys [][]byte
	for _, c := range b.claims.byID {
		if filter.Service != "" && c.key.service != filter.Service {
			continue
		}
		if key := c.key.append(nil); bytes.Compare(key, after) > 0 {
			keys = append(keys, key)
		}
	}
	slices.SortFunc(keys, bytes.Compare)
	for _, key := range keys {
		if !visit(key, v.find(queuesTable, key)) {
			return
		}
	}
}
