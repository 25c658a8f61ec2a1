package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

// value moves one field between its type and the text that users write.
type value struct {
	kind   string // the placeholder in --help
	Set    func(text string) error
	String func() string // fit to show: secrets are hidden

	isList  bool                          // Set appends
	isPath  func(text string) bool        // nil if the text never names a file
	setPair func(name, text string) error // unless nil, a file may give a mapping
}

func field[T any](into *T, kind string, parse func(string) (T, error), format func(T) string) value {
	return value{
		kind:   kind,
		String: func() string { return format(*into) },
		Set: func(text string) (err error) {
			*into, err = parse(text)
			return err
		},
	}
}

// checked is text that is either empty or passes check.
func checked(into *string, kind string, check func(string) error) value {
	return field(into, kind, func(text string) (string, error) {
		if text == "" {
			return "", nil
		}
		return text, check(text)
	}, func(text string) string { return text })
}

func anyText(into *string, kind string) value {
	return checked(into, kind, func(string) error { return nil })
}

func listOf[T comparable](into *[]T, element func(*T) value) value {
	v := element(new(T))
	v.isList = true
	v.Set = func(text string) error {
		var item T
		err := element(&item).Set(text)
		if err == nil && !slices.Contains(*into, item) {
			*into = append(*into, item)
		}
		return err
	}
	v.String = func() string {
		texts := make([]string, len(*into))
		for i := range texts {
			texts[i] = element(&(*into)[i]).String()
		}
		return strings.Join(texts, ", ")
	}
	return v
}

// optional lets a limit be lifted with 0 or "none".
func optional[T comparable](v value, into *T) value {
	return orZero(v, into, "", "0", "none", "off", "unlimited")
}

// automatic lets a limit be left to the program.
func automatic[T comparable](v value, into *T) value { return orZero(v, into, "", "auto") }

func orZero[T comparable](v value, into *T, words ...string) value {
	var none T
	set, format := v.Set, v.String
	v.Set = func(text string) error {
		if slices.Contains(words, strings.ToLower(text)) {
			*into = none
			return nil
		}
		return set(text)
	}
	v.String = func() string {
		if *into == none {
			return ""
		}
		return format()
	}
	return v
}

func endpoint(into *string) value { return checked(into, "ENDPOINT", socket.CheckEndpoint) }

func path(into *string, kind string) value {
	v := anyText(into, kind)
	v.isPath = func(text string) bool { return text != "" }
	return v
}

func secret(into *string, kind string, hide func(string) string) value {
	v := anyText(into, kind)
	v.String = func() string { return hide(*into) }
	return orZero(v, into)
}

func choice(into *string, choices ...string) value {
	return field(into, strings.Join(choices, "|"), func(text string) (string, error) {
		if text = strings.ToLower(text); text != "" && !slices.Contains(choices, text) {
			return text, fmt.Errorf("%q is not %s", text, strings.Join(choices, " or "))
		}
		return text, nil
	}, strings.Clone)
}

func hostName(into *string) value {
	return checked(into, "NAME", func(text string) error {
		if strings.ContainsAny(text, "/ ") {
			return fmt.Errorf("%q is not a host name; write one such as titanic.example.com", text)
		}
		return nil
	})
}

func httpAddress(into *string) value {
	return field(into, "HOST:PORT", func(text string) (string, error) {
		if on, err := parseBool(text); err == nil && !on && text != "0" {
			return "", nil
		}
		if u, err := url.Parse(text); err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" {
			if u.User != nil {
				return "", errors.New("the URL has a user or a password; give the token with http-token")
			}
			return text, nil
		}
		_, port, err := net.SplitHostPort(text)
		if _, notPort := strconv.ParseUint(port, 10, 16); err != nil || notPort != nil {
			return "", fmt.Errorf("%q is not an address; write HOST:PORT, such as 127.0.0.1:5580, or off", text)
		}
		return text, nil
	}, func(address string) string { return cmp.Or(address, "off") })
}

func pirate(into *Pirate) value {
	return field(into, "SERVICE=ENDPOINT", func(text string) (Pirate, error) {
		// A service's name and an ipc path may both hold "=".
		scheme, _, _ := strings.Cut(text, "://")
		at := strings.LastIndexByte(scheme, '=')
		if at < 0 {
			return Pirate{}, fmt.Errorf("%q is not SERVICE=ENDPOINT, such as resize=tcp://127.0.0.1:5556", text)
		}
		p := Pirate{strings.TrimSpace(text[:at]), strings.TrimSpace(text[at+1:])}
		return p, errors.Join(mdp.CheckService(p.Service), socket.CheckEndpoint(p.Endpoint))
	}, func(p Pirate) string { return p.Service + "=" + p.Endpoint })
}

const boolKind = "bool" // pflag prints no placeholder for it

func boolean(into *bool) value { return field(into, boolKind, parseBool, strconv.FormatBool) }

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is not true or false", text)
}

// parseWhole also takes 1_000, and the 5.0 that some JSON writers make of 5.
func parseWhole(text string) (int64, error) {
	return strconv.ParseInt(strings.TrimSuffix(strings.ReplaceAll(text, "_", ""), ".0"), 10, 64)
}

func count[T int | int64](into *T) value {
	return field(into, "N", func(text string) (T, error) {
		n, err := parseWhole(text)
		if err != nil || n <= 0 || int64(T(n)) != n {
			return 0, fmt.Errorf("%q is not a whole number above zero; write digits only, such as 10000", text)
		}
		return T(n), nil
	}, func(n T) string { return strconv.FormatInt(int64(n), 10) })
}

func duration(into *time.Duration) value {
	return field(into, "DURATION", func(text string) (time.Duration, error) {
		d, err := wire.ParseDuration(text)
		if err == nil && d < time.Millisecond {
			err = fmt.Errorf("%q is too short; give at least 1ms", text)
		}
		return d, err
	}, formatDuration)
}

func formatDuration(d time.Duration) string {
	text := d.String()
	if d >= time.Minute && d%time.Minute == 0 {
		text = strings.TrimSuffix(text, "0s")
	}
	if d >= time.Hour && d%time.Hour == 0 {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

func size(into *int64) value { return field(into, "SIZE", ParseSize, formatSize) }

// LargestMessage is the highest limit that can be set for a request or a reply.
// libzmq's binding and bbolt count a frame's bytes in 32 bits.
const LargestMessage = 1 << 30

func messageSize(into *int64) value {
	return field(into, "SIZE", func(text string) (int64, error) {
		n, err := ParseSize(text)
		if n > LargestMessage {
			return 0, fmt.Errorf("%q is too large; a message is held in memory, so give at most %s", text, formatSize(LargestMessage))
		}
		return n, err
	}, formatSize)
}

// ParseSize reads a number of bytes above zero: "4096", "1 KiB", "1.5mb".
func ParseSize(text string) (int64, error) {
	plain := strings.ReplaceAll(strings.Join(strings.Fields(text), " "), "_", "")
	n, err := humanize.ParseBytes(plain)
	// The library drops commas, and would read "1,5 MiB" as 15. "1.500" is as unclear.
	unclear := strings.Contains(plain, ",") || strings.Contains(plain, ".") && strings.Trim(plain, "0123456789. bB") == ""
	if err != nil || unclear || n == 0 || n > math.MaxInt64 {
		return 0, fmt.Errorf("%q is not a size above zero; write one such as 4096, 64KiB or 1.5GiB", text)
	}
	return int64(n), nil
}

// formatSize is exact, unlike the library's.
func formatSize(n int64) string {
	unit := "B"
	for _, larger := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if n == 0 || n%1024 != 0 {
			break
		}
		n, unit = n/1024, larger
	}
	return strconv.FormatInt(n, 10) + unit
}

func rate(into *Rate) value {
	return field(into, "RATE", func(text string) (Rate, error) {
		number, per, _ := strings.Cut(text, "/")
		var r Rate
		if !strings.ContainsAny(per, "0123456789") {
			per = "1" + per
		}
		r.Per, _ = wire.ParseDuration(per)
		if count(&r.Count).Set(strings.TrimSpace(number)) != nil || r.Per <= 0 {
			return Rate{}, fmt.Errorf("%q is not a rate; write a whole number and a time, such as 10/s, 100/m or 1/5s", text)
		}
		return r, nil
	}, func(r Rate) string { return fmt.Sprintf("%d/%s", r.Count, formatDuration(r.Per)) })
}
