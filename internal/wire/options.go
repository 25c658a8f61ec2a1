package wire

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"
	"unicode/utf8"
)

const (
	maxKeySize     = 1024
	maxOptionsSize = 16 << 10
	lastYear       = 2200 // see maxDuration
)

// Options are a job's settings. What is left zero comes from the server's
// settings for the service.
type Options struct {
	// Key makes submitting repeatable: while a job with this key and service
	// exists, the same body gets its ID, and another body is refused.
	Key string
	// Delay or RunAt keeps the job from running earlier. Set at most one.
	Delay time.Duration
	RunAt time.Time
	// Priority puts higher jobs first. It may be negative. Write new(5).
	Priority *int
	// Timeout is the wait for the first attempt's reply.
	Timeout time.Duration
	// TimeLimit ends an attempt that takes longer, and tells its worker to stop.
	TimeLimit time.Duration
	// MaxAttempts fails the job after that many.
	MaxAttempts int
	// TTL fails the job if it has no reply that long after it was accepted.
	TTL time.Duration
	// Keep closes the job that long after it is done or failed.
	Keep time.Duration
	// Envelope tells the worker the job's ID and attempt. Write new(true).
	Envelope *bool
}

// WithDefaults fills what o leaves unset from defaults. A key has no default.
func (o Options) WithDefaults(defaults Options) Options {
	if o.Delay == 0 && o.RunAt.IsZero() {
		o.Delay, o.RunAt = defaults.Delay, defaults.RunAt
	}
	o.Priority = cmp.Or(o.Priority, defaults.Priority)
	o.Timeout = cmp.Or(o.Timeout, defaults.Timeout)
	o.TimeLimit = cmp.Or(o.TimeLimit, defaults.TimeLimit)
	o.MaxAttempts = cmp.Or(o.MaxAttempts, defaults.MaxAttempts)
	o.TTL = cmp.Or(o.TTL, defaults.TTL)
	o.Keep = cmp.Or(o.Keep, defaults.Keep)
	o.Envelope = cmp.Or(o.Envelope, defaults.Envelope)
	return o
}

// Check names an option that is out of range, or returns nil.
func (o Options) Check() error {
	switch {
	case len(o.Key) > maxKeySize:
		return fmt.Errorf(`option "key" has %d bytes; use at most %d`, len(o.Key), maxKeySize)
	case !utf8.ValidString(o.Key):
		return errors.New(`option "key" must be UTF-8 text`)
	case o.Delay != 0 && !o.RunAt.IsZero():
		return errors.New(`options "delay" and "run_at" are both set; give one`)
	case o.RunAt.Year() > lastYear:
		return fmt.Errorf(`option "run_at" must not be after the year %d`, lastYear)
	case o.Priority != nil && (*o.Priority < math.MinInt32 || *o.Priority > math.MaxInt32):
		return fmt.Errorf(`option "priority" must be from %d to %d`, math.MinInt32, math.MaxInt32)
	case o.MaxAttempts < 0 || o.MaxAttempts > math.MaxInt32:
		return fmt.Errorf(`option "max_attempts" must be from 1 to %d`, math.MaxInt32)
	}
	return cmp.Or(checkDuration("delay", o.Delay), checkDuration("timeout", o.Timeout),
		checkDuration("time_limit", o.TimeLimit), checkDuration("ttl", o.TTL), checkDuration("keep", o.Keep))
}

func checkDuration(name string, d time.Duration) error {
	if d < 0 || d > maxDuration {
		return fmt.Errorf("option %q must not be negative or over 100 years", name)
	}
	return nil
}

// MarshalJSON writes the options frame.
func (o Options) MarshalJSON() ([]byte, error) {
	return json.Marshal(struct {
		Key         string    `json:"key,omitzero"`
		Delay       string    `json:"delay,omitzero"`
		RunAt       time.Time `json:"run_at,omitzero"`
		Priority    *int      `json:"priority,omitzero"`
		Timeout     string    `json:"timeout,omitzero"`
		TimeLimit   string    `json:"time_limit,omitzero"`
		MaxAttempts int       `json:"max_attempts,omitzero"`
		TTL         string    `json:"ttl,omitzero"`
		Keep        string    `json:"keep,omitzero"`
		Envelope    *bool     `json:"envelope,omitzero"`
	}{o.Key, DurationText(o.Delay), o.RunAt, o.Priority, DurationText(o.Timeout), DurationText(o.TimeLimit),
		o.MaxAttempts, DurationText(o.TTL), DurationText(o.Keep), o.Envelope})
}

// UnmarshalJSON reads and checks an options frame. An empty frame means no
// options, and a null value leaves its option unset. An error names the option.
func (o *Options) UnmarshalJSON(frame []byte) error {
	*o = Options{}
	if len(frame) == 0 {
		return nil
	}
	if len(frame) > maxOptionsSize {
		return fmt.Errorf("the options have %d bytes; use at most %d", len(frame), maxOptionsSize)
	}
	// encoding/json would turn bad bytes into U+FFFD, and two keys into one.
	var values map[string]json.RawMessage
	if !utf8.Valid(frame) || json.Unmarshal(frame, &values) != nil || values == nil {
		return errors.New(`the options must be a JSON object in UTF-8, such as {"priority": 5}, or an empty frame`)
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if err := o.set(name, values[name]); err != nil {
			return err
		}
	}
	if o.Delay == 0 && o.RunAt.IsZero() && !isUnset(values["delay"]) {
		o.RunAt = time.Unix(0, 0).UTC() // "0s" must still override a service's default
	}
	return o.Check()
}

func isUnset(value json.RawMessage) bool { return value == nil || bytes.Equal(value, []byte("null")) }

func (o *Options) set(name string, value json.RawMessage) error {
	const positiveDuration = `a duration above zero with a unit, such as "90s"`
	var ok bool
	var want string
	switch name {
	case "key":
		ok, want = readName(value, &o.Key), "a string of valid Unicode that is not empty"
	case "delay":
		ok, want = readDuration(value, &o.Delay), wantDuration
	case "run_at":
		ok, want = json.Unmarshal(value, &o.RunAt) == nil, `an RFC 3339 time, such as "2030-01-02T15:04:05Z"`
	case "priority":
		ok, want = json.Unmarshal(value, &o.Priority) == nil, "a whole number"
	case "timeout":
		ok, want = readDuration(value, &o.Timeout) && o.Timeout > 0, positiveDuration
	case "time_limit":
		ok, want = readDuration(value, &o.TimeLimit) && o.TimeLimit > 0, positiveDuration
	case "max_attempts":
		ok, want = json.Unmarshal(value, &o.MaxAttempts) == nil && o.MaxAttempts > 0, "a whole number above zero"
	case "ttl":
		ok, want = readDuration(value, &o.TTL) && o.TTL > 0, positiveDuration
	case "keep":
		ok, want = readDuration(value, &o.Keep) && o.Keep > 0, positiveDuration
	case "envelope":
		ok, want = json.Unmarshal(value, &o.Envelope) == nil, "true or false"
	default:
		return fmt.Errorf("unknown option %.64q; the options are key, delay, run_at, priority, timeout, time_limit, max_attempts, ttl, keep and envelope", name)
	}
	if !ok && !isUnset(value) {
		return fmt.Errorf("option %q must be %s", name, want)
	}
	return nil
}

// readName reads text that is not empty.
func readName(value []byte, into *string) (ok bool) {
	*into, ok = DecodeText(value)
	return ok && *into != ""
}

func readDuration(value []byte, into *time.Duration) bool {
	text, ok := DecodeText(value)
	if !ok {
		return false
	}
	d, err := ParseDuration(text)
	*into = d
	return err == nil
}
