package config

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/pflag"

	"github.com/titanic/titanic/internal/wire"
)

// defaultFields are the job options that a service may set for all its jobs.
func defaultFields(o *wire.Options) fields {
	return fields{
		"delay":        delay(o),
		"priority":     pointer(&o.Priority, priority),
		"timeout":      duration(&o.Timeout),
		"time-limit":   duration(&o.TimeLimit),
		"max-attempts": count(&o.MaxAttempts),
		"ttl":          duration(&o.TTL),
		"keep":         duration(&o.Keep),
		"envelope":     pointer(&o.Envelope, boolean),
		"group":        nonEmpty(&o.Group),
		"ordered":      pointer(&o.Ordered, boolean),
	}
}

// periodicFields are those that suit each job of a schedule.
func periodicFields(o *wire.Options) fields {
	f := defaultFields(o)
	f["coalesce"], f["gather"], f["meta"] = nonEmpty(&o.Coalesce), boolean(&o.Gather), meta(&o.Meta)
	return f
}

// jobFields are all but "after", whose entries differ between flags and flows.
func jobFields(o *wire.Options) fields {
	f := periodicFields(o)
	f["key"], f["inputs"] = nonEmpty(&o.Key), boolean(&o.Inputs)
	f["run-at"] = field(&o.RunAt, "TIME", parseTime, func(t time.Time) string { return t.Format(time.RFC3339) })
	f["when"] = choice((*string)(&o.When), string(wire.WhenDone), string(wire.WhenEnded))
	return f
}

// AddOptionFlags gives flags one flag for each job option. They are a job's
// own, so neither the environment nor the file sets them.
func AddOptionFlags(flags *pflag.FlagSet, o *wire.Options) {
	f := jobFields(o)
	f["after"] = after(&o.After, "UUID", parseIDs)
	f["after-file"] = after(&o.After, "FILE", func(name string) ([]wire.ID, error) {
		if name == "-" {
			flags.Lookup("after-file").Annotations = map[string][]string{readStdin: nil}
		}
		return readIDs(name)
	})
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
		"after":        "do not run until this job is done; repeatable, or use commas",
		"after-file":   "like --after, for each UUID in this file; - is stdin",
		"when":         "with ended, run however the jobs of --after have ended (default done)",
		"inputs":       "give the worker the replies of the jobs of --after, after the body",
		"group":        "take turns with the service's other groups",
		"ordered":      "run the --group's ordered jobs one at a time, in order",
		"coalesce":     "replace the body of the job with this name, if it has not started",
		"gather":       "with --coalesce, add the frames to that job's instead",
		"meta":         "a pair to show with the job and to find it by; repeatable",
	} {
		flag := flags.VarPF(parsedFlag{v: f[name]}, name, "", help)
		if f[name].kind == boolKind {
			flag.NoOptDefVal = "true"
		}
	}
}

const readStdin = "read-stdin"

// OptionsReadStdin reports whether parsing the flags of AddOptionFlags has used up stdin.
func OptionsReadStdin(flags *pflag.FlagSet) bool {
	_, read := flags.Lookup("after-file").Annotations[readStdin]
	return read
}

// DurationFlag is a command's own flag, read like the settings.
func DurationFlag(into *time.Duration) pflag.Value { return ownFlag(orZero(duration(into), into)) }

// MetaFlag is a command's own flag, read like a job's --meta.
func MetaFlag(into *wire.Meta) pflag.Value { return parsedFlag{v: meta(into)} }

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

// nonEmpty refuses empty text, which is most likely a script's unset variable.
func nonEmpty(into *string) value {
	return field(into, "TEXT", func(text string) (string, error) {
		if text == "" {
			return "", errors.New("it is empty")
		}
		return text, nil
	}, strings.Clone)
}

// after adds the UUIDs that read finds in each text.
func after(into *wire.IDList, kind string, read func(text string) ([]wire.ID, error)) value {
	return field(into, kind, func(text string) (wire.IDList, error) {
		if strings.TrimSpace(text) == "" {
			return *into, errors.New("it is empty")
		}
		ids, err := read(text)
		return wire.NewIDList(append(into.IDs(), ids...)...), err
	}, wire.IDList.String)
}

// parseIDs reads UUIDs between spaces, commas, semicolons or quotes, as a shell,
// a spreadsheet or a JSON array leaves them.
func parseIDs(text string) (ids []wire.ID, err error) {
	for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(",;\"'[]\ufeff", r) }) {
		id, err := wire.ParseID(word)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}

// readIDs reads a file of UUIDs, which may have none. A # starts a comment.
func readIDs(name string) (ids []wire.ID, err error) {
	text, err := readInput(name)
	if err != nil {
		return nil, err
	}
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		more, err := parseIDs(line)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w, and nothing else but # comments", i+1, err)
		}
		ids = append(ids, more...)
	}
	return ids, nil
}

// meta takes NAME=VALUE as a flag, and a mapping in a file.
func meta(into *wire.Meta) value {
	v := value{kind: "NAME=VALUE", String: func() string { return into.String() }}
	v.setPair = func(name, text string) error {
		if _, twice := into.Get(name); twice {
			return fmt.Errorf("%.64q is given twice; keep one", name)
		}
		if len(into.String()) > 16*wire.MaxMeta { // Options.Check is exact; this bounds the copying
			return fmt.Errorf("the pairs have over %d bytes", wire.MaxMeta)
		}
		pairs := into.Map()
		pairs[name] = text
		*into = wire.NewMeta(pairs)
		return nil
	}
	v.Set = func(pair string) error {
		name, text, ok := strings.Cut(pair, "=")
		if !ok {
			return fmt.Errorf("%.64q is not NAME=VALUE, such as order=17", pair)
		}
		return v.setPair(name, text)
	}
	return v
}

func parseTime(text string) (time.Time, error) {
	// RFC 3339 also allows lower case, and a space for the T as date(1) prints it. Its %z has no colon.
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z0700"} {
		if t, err := time.Parse(layout, strings.Replace(strings.ToUpper(text), " ", "T", 1)); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%q is not an RFC 3339 time; write one with its zone, such as 2030-01-02T15:04:05Z", text)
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
