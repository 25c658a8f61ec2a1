package wire

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"
	"unicode/utf8"
)

// MaxAfter is the most jobs that one job can wait for.
const MaxAfter = 10000

const (
	maxKeySize     = 1024    // also of a group's and a coalesce name
	maxOptionsSize = 1 << 20 // room for MaxAfter UUIDs, with dashes and indented
	lastYear       = 2200    // see maxDuration
)

// When says which ends of the jobs in After let a job run.
type When string

// The values of When. Empty means WhenDone.
const (
	WhenDone  When = "done"  // the job fails if one of them fails or is closed unfinished
	WhenEnded When = "ended" // any end will do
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

	// After keeps the job scheduled until these jobs have ended as When asks.
	After IDList
	When  When
	// Inputs gives the worker the frames of their replies after the body, in the
	// order of After, and one empty frame for each job that has none.
	Inputs bool

	// Group names jobs that take turns with other groups of their service and priority.
	Group string
	// Ordered runs the group's ordered jobs one at a time, in the order
	// accepted. It needs Group. Write new(true).
	Ordered *bool

	// Coalesce has a submit replace the body of the service's job with this name,
	// and get its ID, if that job has not started. Otherwise the new job waits
	// until that one has ended.
	Coalesce string
	// Gather has Coalesce append the frames instead.
	Gather bool

	// Meta is shown with the job, and given to workers that take leases.
	Meta Meta
}

// WithDefaults fills what o leaves unset from defaults. Options that name one job or
// a few, such as Key and Coalesce, have no default.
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
	if o.Group = cmp.Or(o.Group, defaults.Group); o.Group != "" {
		o.Ordered = cmp.Or(o.Ordered, defaults.Ordered)
	}
	return o
}

// Check names an option that is out of range or does not go with another, or returns nil.
func (o Options) Check() error {
	switch {
	case o.Delay != 0 && !o.RunAt.IsZero():
		return errors.New(`options "delay" and "run_at" are both set; give one`)
	case o.RunAt.Year() > lastYear:
		return fmt.Errorf(`option "run_at" must not be after the year %d`, lastYear)
	case o.Priority != nil && (*o.Priority < math.MinInt32 || *o.Priority > math.MaxInt32):
		return fmt.Errorf(`option "priority" must be from %d to %d`, math.MinInt32, math.MaxInt32)
	case o.MaxAttempts < 0 || o.MaxAttempts > math.MaxInt32:
		return fmt.Errorf(`option "max_attempts" must be from 1 to %d`, math.MaxInt32)
	case o.After.Len() > MaxAfter:
		return errAfterTooLong
	case o.When != "" && o.When != WhenDone && o.When != WhenEnded:
		return errors.New(`option "when" must be "done" or "ended"`)
	case o.Ordered != nil && *o.Ordered && o.Group == "":
		return errors.New(`option "ordered" needs "group"; name the group whose jobs run in order`)
	case o.Gather && o.Coalesce == "":
		return errors.New(`option "gather" needs "coalesce"; name the job that gathers the frames`)
	case strings.ContainsRune(o.Group, 0) || strings.ContainsRune(o.Coalesce, 0):
		return errors.New(`options "group" and "coalesce" must have no NUL character`)
	}
	if err := o.Meta.Check(); err != nil {
		return fmt.Errorf(`option "meta" %w`, err)
	}
	return cmp.Or(checkName("key", o.Key), checkName("group", o.Group), checkName("coalesce", o.Coalesce),
		checkDuration("delay", o.Delay), checkDuration("timeout", o.Timeout),
		checkDuration("time_limit", o.TimeLimit), checkDuration("ttl", o.TTL), checkDuration("keep", o.Keep))
}

var errAfterTooLong = fmt.Errorf(`option "after" lists over %d jobs; wait for them in stages`, MaxAfter)

func checkName(option, name string) error {
	switch {
	case len(name) > maxKeySize:
		return fmt.Errorf("option %q has %d bytes; use at most %d", option, len(name), maxKeySize)
	case !utf8.ValidString(name):
		return fmt.Errorf("option %q must be UTF-8 text", option)
	}
	return nil
}

func checkDuration(name string, d time.Duration) error {
	if d < 0 || d > maxDuration {
		return fmt.Errorf("option %q must not be negative or over 100 years", name)
	}
	return nil
}

// MarshalJSON writes the options frame.
func (o Options) MarshalJSON() ([]byte, error) { return o.marshal(nil) }

// marshal adds names, which a flow gives its jobs, to the UUIDs in After.
func (o Options) marshal(names []string) ([]byte, error) {
	var after []string
	for _, id := range o.After.IDs() {
		after = append(after, id.String())
	}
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
		After       []string  `json:"after,omitzero"`
		When        When      `json:"when,omitzero"`
		Inputs      bool      `json:"inputs,omitzero"`
		Group       string    `json:"group,omitzero"`
		Ordered     *bool     `json:"ordered,omitzero"`
		Coalesce    string    `json:"coalesce,omitzero"`
		Gather      bool      `json:"gather,omitzero"`
		Meta        Meta      `json:"meta,omitzero"`
	}{
		o.Key, DurationText(o.Delay), o.RunAt, o.Priority, DurationText(o.Timeout), DurationText(o.TimeLimit),
		o.MaxAttempts, DurationText(o.TTL), DurationText(o.Keep), o.Envelope,
		append(after, names...), o.When, o.Inputs, o.Group, o.Ordered, o.Coalesce, o.Gather, o.Meta,
	})
}

// UnmarshalJSON reads and checks an options frame. An empty frame means no
// options, and a null value leaves its option unset. An error names the option.
func (o *Options) UnmarshalJSON(frame []byte) error { return o.unmarshal(frame, nil) }

// unmarshal reads "after" into names, unless that is nil.
func (o *Options) unmarshal(frame []byte, names *[]string) error {
	*o = Options{}
	if len(frame) == 0 {
		return nil
	}
	if len(frame) > maxOptionsSize {
		return fmt.Errorf("the options have %d bytes; use at most %d", len(frame), maxOptionsSize)
	}
	// encoding/json would turn bad bytes into U+FFFD, and two keys into one.
	object := bytes.TrimSpace(frame)
	if !utf8.Valid(frame) || !json.Valid(frame) || object[0] != '{' {
		return errors.New(`the options must be a JSON object in UTF-8, such as {"priority": 5}, or an empty frame`)
	}
	var values [len(optionNames)][]byte // of an option given twice, the last
	for name, value := range members(object) {
		at := indexOf(optionNames[:], name)
		if at < 0 {
			return fmt.Errorf("unknown option %.64q; the options are %s", string(name), strings.Join(optionNames[:], ", "))
		}
		values[at] = value
	}
	hasDelay := false
	for at, value := range values {
		if value == nil || value[0] == 'n' {
			continue
		}
		hasDelay = hasDelay || optionNames[at] == "delay"
		if err := o.set(optionNames[at], value, names); err != nil {
			return err
		}
	}
	if o.Delay == 0 && o.RunAt.IsZero() && hasDelay {
		o.RunAt = time.Unix(0, 0).UTC() // "0s" must still override a service's default
	}
	return o.Check()
}

var optionNames = [...]string{
	"key", "delay", "run_at", "priority", "timeout", "time_limit", "max_attempts", "ttl", "keep", "envelope",
	"after", "when", "inputs", "group", "ordered", "coalesce", "gather", "meta",
}

func (o *Options) set(name string, value []byte, names *[]string) error {
	const boolean = "true or false"
	const positiveDuration = `a duration above zero with a unit, such as "90s", of at most 100 years`
	var ok bool
	var want string
	switch name {
	case "key":
		ok, want = readName(value, &o.Key), wantName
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
		ok, want = json.Unmarshal(value, &o.Envelope) == nil, boolean
	case "after":
		if names == nil {
			return inOption(name, o.After.UnmarshalJSON(value))
		}
		ok, want = json.Unmarshal(value, names) == nil, "an array of UUIDs and names of earlier jobs"
	case "when":
		ok, want = readName(value, (*string)(&o.When)), `"done" or "ended"`
	case "inputs":
		ok, want = json.Unmarshal(value, &o.Inputs) == nil, boolean
	case "group":
		ok, want = readName(value, &o.Group), wantName
	case "ordered":
		ok, want = json.Unmarshal(value, &o.Ordered) == nil, boolean
	case "coalesce":
		ok, want = readName(value, &o.Coalesce), wantName
	case "gather":
		ok, want = json.Unmarshal(value, &o.Gather) == nil, boolean
	case "meta":
		return inOption(name, o.Meta.UnmarshalJSON(value))
	}
	if !ok {
		return fmt.Errorf("option %q must be %s", name, want)
	}
	return nil
}

func inOption(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("option %q: %w", name, err)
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
