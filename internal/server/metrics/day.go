package metrics

import (
	"bytes"
	"cmp"
	"context"
	"encoding/gob"
	"fmt"
	"hash/crc32"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/storage"
)

const (
	// DayStep is the time that one Sample of a day covers.
	DayStep = 5 * time.Minute

	stepsPerHour = int64(time.Hour / DayStep)
	stepsPerDay  = 24 * stepsPerHour
	hoursKept    = 25 // a day that ends within an hour touches that many
	// Services are spread over this many values for each hour, as a value is small.
	serviceShards = 8

	saveEvery = 15 * time.Second
	// A save ends well before the next begins, so the next sees what a race with it did.
	saveTimeout     = 5 * time.Second
	lastSaveTimeout = time.Second
)

// Day keeps a day of throughput in the store, summed over restarts and servers.
//
// A stored value has one hour's rows, and is reused 25 hours later. Each process has
// rows of its own, which only grow, so storing them again is harmless. The store has
// no compare-and-set: a process therefore reads a value again at its next save, and
// restores its rows if another server's write has undone them.
type Day struct {
	metrics *Metrics
	store   storage.Store
	log     *slog.Logger
	writer  uint64
	now     func() time.Time

	mu  sync.Mutex
	own map[dayValue]*ownRows
}

// dayValue names one stored value.
type dayValue struct {
	hour  int64 // since 1970
	shard uint32
}

// storedHour is a value's content. Its field names are the stored format.
type storedHour struct {
	Hour int64
	Rows []dayRow
}

// dayRow is one process's hour of one service, or of all if that is empty.
type dayRow struct {
	Writer  uint64
	Service string
	Steps   [stepsPerHour]Sample
}

// ownRows is this process's part of a value.
type ownRows struct {
	byService map[string]dayRow
	unsaved   bool // the value is not known to have them as they are
}

// NewDay returns a Day that takes its events from m. Only one may do so.
func NewDay(m *Metrics, store storage.Store, log *slog.Logger) *Day {
	return &Day{metrics: m, store: store, log: log, writer: rand.Uint64(), now: time.Now, own: map[dayValue]*ownRows{}}
}

func valueOf(hour int64, service string) dayValue {
	if service == "" {
		return dayValue{hour, serviceShards}
	}
	return dayValue{hour, crc32.ChecksumIEEE([]byte(service)) % serviceShards}
}

func (v dayValue) name() string { return fmt.Sprintf("throughput/%d/%d", v.hour%hoursKept, v.shard) }

// Run saves until ctx ends, and then once more. It returns nil.
func (d *Day) Run(ctx context.Context) error {
	for {
		select {
		case <-time.After(saveEvery):
			d.save(ctx, saveTimeout)
		case <-ctx.Done():
			d.save(context.WithoutCancel(ctx), lastSaveTimeout)
			return nil
		}
	}
}

// collect counts the fresh events in the present step, which it returns.
func (d *Day) collect() (step int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	step = d.now().Unix() / int64(DayStep.Seconds())
	hour := step / stepsPerHour
	for service, events := range d.metrics.takeFresh() {
		value := valueOf(hour, service)
		if d.own[value] == nil {
			d.own[value] = &ownRows{byService: map[string]dayRow{}}
		}
		rows := d.own[value]
		row := rows.byService[service]
		row.Writer, row.Service = d.writer, service
		row.Steps[step%stepsPerHour].add(events)
		rows.byService[service], rows.unsaved = row, true
	}
	maps.DeleteFunc(d.own, func(value dayValue, rows *ownRows) bool {
		// The last hour stays, in case the clock is set back into it.
		return value.hour <= hour-hoursKept || value.hour < hour-1 && !rows.unsaved
	})
	return step
}

// save stores the rows that have changed. With none, it does not call the store.
func (d *Day) save(ctx context.Context, timeout time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	d.collect()
	var due []dayValue
	d.mu.Lock()
	for value, rows := range d.own {
		if rows.unsaved {
			due, rows.unsaved = append(due, value), false
		}
	}
	d.mu.Unlock()
	var saving sync.WaitGroup // side by side, so that the writes share commits
	for _, value := range due {
		saving.Go(func() {
			intact, err := d.saveValue(ctx, value)
			if err != nil { // A store that fails is reported elsewhere.
				d.log.Debug("cannot save the throughput; trying again later", "error", err)
			}
			d.mu.Lock()
			defer d.mu.Unlock()
			if rows := d.own[value]; rows != nil && !intact {
				rows.unsaved = true
			}
		})
	}
	saving.Wait()
}

// saveValue reports whether the value had this process's rows already.
func (d *Day) saveValue(ctx context.Context, value dayValue) (intact bool, err error) {
	stored, err := d.read(ctx, value)
	if err != nil {
		return false, err
	}
	rows := busiestThatFit(d.withOwn(value, stored))
	if slices.Equal(rows, stored) {
		return true, nil
	}
	var encoded bytes.Buffer
	if err := gob.NewEncoder(&encoded).Encode(storedHour{value.hour, rows}); err != nil {
		return false, err
	}
	return false, d.store.SetValue(ctx, value.name(), encoded.Bytes())
}

// read takes a value that is damaged, or is another day's, for empty.
func (d *Day) read(ctx context.Context, value dayValue) ([]dayRow, error) {
	encoded, err := d.store.Value(ctx, value.name())
	var stored storedHour
	if err != nil || gob.NewDecoder(bytes.NewReader(encoded)).Decode(&stored) != nil || stored.Hour != value.hour {
		return nil, err
	}
	return stored.Rows, nil
}

// withOwn returns stored rows with this process's as they now are.
func (d *Day) withOwn(value dayValue, stored []dayRow) []dayRow {
	d.mu.Lock()
	defer d.mu.Unlock()
	own := d.own[value]
	if own == nil {
		return stored
	}
	others := slices.DeleteFunc(slices.Clone(stored), func(row dayRow) bool {
		_, replaced := own.byService[row.Service]
		return replaced && row.Writer == d.writer
	})
	return slices.AppendSeq(others, maps.Values(own.byService))
}

func (r *dayRow) events() (sum uint64) {
	for _, s := range r.Steps {
		sum += uint64(s.Submitted) + uint64(s.Succeeded) + uint64(s.Unsuccessful)
	}
	return sum
}

// busiestThatFit sorts rows, in the same way on every server, and drops those for
// which a value has no room.
func busiestThatFit(rows []dayRow) []dayRow {
	// The most bytes that gob takes for its header, a row without its steps' counts, and a step's.
	const header, perRow, perStep = 1024, 20 + int(stepsPerHour), 18
	slices.SortFunc(rows, func(a, b dayRow) int {
		return cmp.Or(cmp.Compare(b.events(), a.events()), cmp.Compare(a.Service, b.Service), cmp.Compare(a.Writer, b.Writer))
	})
	size := header
	for i := range rows {
		size += perRow + len(rows[i].Service)
		for _, step := range rows[i].Steps {
			if step != (Sample{}) {
				size += perStep
			}
		}
		if size > storage.MaxValue {
			return rows[:i]
		}
	}
	return rows
}

// Throughput returns the last day of a service, or of all if it is empty, oldest
// first, and the time at which the last step, which is under way, will end.
func (d *Day) Throughput(ctx context.Context, service string) (samples []Sample, end time.Time, err error) {
	last := d.collect()
	first := last - stepsPerDay + 1
	samples = make([]Sample, stepsPerDay)
	for hour := first / stepsPerHour; hour <= last/stepsPerHour; hour++ {
		value := valueOf(hour, service)
		stored, err := d.read(ctx, value)
		if err != nil {
			return nil, time.Time{}, err
		}
		for _, row := range d.withOwn(value, stored) {
			for i, events := range row.Steps {
				if step := hour*stepsPerHour + int64(i); row.Service == service && step >= first && step <= last {
					samples[step-first].add(events)
				}
			}
		}
	}
	return samples, time.Unix((last+1)*int64(DayStep.Seconds()), 0), nil
}
