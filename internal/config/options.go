package config

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/titanic/titanic/internal/wire"
)

// optionFields are the job options that make sense for many jobs: all but the
// key and run-at.
func optionFields(o *wire.Options) fields {
	return fields{
		"delay":        delay(o),
		"priority":     pointer(&o.Priority, priority),
		"timeout":      duration(&o.Timeout),
		"time-limit":   duration(&o.TimeLimit),
		"max-attempts": count(&o.MaxAttempts),
		"ttl":          duration(&o.TTL),
		"keep":         duration(&o.Keep),
		"envelope":     pointer(&o.Envelope, boolean),
	}
}

// AddOptionFlags gives flags one flag for each job option. They are a job's
// own, so neither the environment nor the file sets them.
func AddOptionFlags(flags *pflag.FlagSet, o *wire.Options) {
	f := optionFields(o)
	f["key"] = field(&o.Key, "TEXT", func(text string) (string, error) {
		if text == "" { // most likely a script's unset variable
			return "", errors.New("the key is empty")
		}
		return text, nil
	}, strings.Clone)
	f["run-at"] = field(&o.RunAt, "TIME", parseTime, func(t time.Time) string { return t.Format(time.RFC3339) })
	for name, help := range map[string]string{
		"key":          "while a job with this key exists, print its UUID and store no other",
		"delay":        "do not run before this much time has passed",
		"run-at":       "do not run before this RFC 3339 time",
		"priority":     "higher runs first; may be negative",
		"timeout":      "start another attempt after this long with no reply or progress; it interrupts nobody",
		"time-limit":   "stop an attempt that takes longer; it has then failed",
		"max-attempts": "fail the job after this many attempts",
		"ttl":          "fail the job if it has no reply within this time",
		"keep":         "close the job this long after it is done or failed",
		"envelope":     "tell the worker the job's UUID and attempt",
	} {
		flag := flags.VarPF(parsedFlag{v: f[name]}, name, "", help)
		if f[name].kind == boolKind {
			flag.NoOptDefVal = "true"
		}
	}
}

// DurationFlag is a command's own flag, read like the settings.
func DurationFlag(into *time.Duration) pflag.Value { return ownFlag(orZero(duration(into), into)) }

// SizeFlag is a command's own flag, read like the settings.
func SizeFlag(into *int64) pflag.Value { return ownFlag(orZero(size(into), into)) }

func ownFlag(v value) parsedFlag { return parsedFlag{v, v.String()} }

// parsedFlag is a flag that sets its field at once.
type parsedFlag struct {
	v           value
	defaultText string
}

func (f parsedFlag) Set(text string) error { return f.v.Set(text) }
func (f parsedFlag) Type() string          { return f.v.kind }
func (f parsedFlag) String() string        { return f.defaultText }

func parseTime(text string) (time.Time, error) {
	// RFC 3339 also allows lower case, and a space for the T as date(1) prints it.
	t, err := time.Parse(time.RFC3339, strings.Replace(strings.ToUpper(text), " ", "T", 1))
	if err != nil {
		return time.Time{}, fmt.Errorf("%q is not an RFC 3339 time; write one with its zone, such as 2030-01-02T15:04:05Z", text)
	}
	return t, nil
}

// delay makes an explicit zero override a service's default, as on the wire.
func delay(o *wire.Options) value {
	return field(&o.Delay, "DURATION", func(text string) (time.Duration, error) {
		d, err := wire.ParseDuration(text)
		if err == nil && d == 0 && o.RunAt.IsZero() {
			o.RunAt = time.Unix(0, 0).UTC()
		}
		return d, err
	}, formatDuration)
}

func priority(into *int) value {
	return field(into, "N", func(text string) (int, error) {
		n, err := parseWhole(text)
		if err != nil || int64(int(n)) != n {
			return 0, fmt.Errorf("%q is not a whole number", text)
		}
		return int(n), nil
	}, strconv.Itoa)
}

// pointer is for a field whose zero differs from "not set".
func pointer[T any](into **T, target func(*T) value) value {
	v := target(new(T))
	v.Set = func(text string) error {
		*into = new(T)
		return target(*into).Set(text)
	}
	v.String = func() string {
		if *into == nil {
			return ""
		}
		return target(*into).String()
	}
	return v
}
