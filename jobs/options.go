package jobs

import (
	"time"

	"github.com/titanic/titanic/internal/wire"
)

// Option is a setting of a job. Of two that conflict, the later counts. What no
// option sets comes from the server's settings for the service.
type Option func(*settings)

type settings struct {
	wire.Options
	meta   map[string]string
	frames [][]byte
	after  []string // UUIDs, and the names of a flow's steps
	inFlow bool     // after names a step
}

func collect(options []Option) settings {
	if len(options) == 0 {
		return settings{} // spares the allocation
	}
	applied := new(settings)
	for _, option := range options {
		if option != nil {
			option(applied)
		}
	}
	return *applied
}

// Key makes a submit repeatable: while a job of the service has this key, the same
// body gets that job's ID, and another body is refused. A key covers a whole batch.
func Key(key string) Option { return func(s *settings) { s.Key = key } }

// Delay keeps the job from running for a while. Zero or less overrides a service's delay.
func Delay(d time.Duration) Option {
	if d <= 0 {
		return RunAt(time.Unix(0, 0).UTC())
	}
	return func(s *settings) { s.Delay, s.RunAt = d, time.Time{} }
}

// RunAt keeps the job from running before t.
func RunAt(t time.Time) Option { return func(s *settings) { s.Delay, s.RunAt = 0, t } }

// Priority puts higher jobs of a service first. It may be negative.
func Priority(n int) Option { return func(s *settings) { s.Priority = &n } }

// Timeout starts a retry if the first attempt has neither a reply nor progress for
// this long. It interrupts nobody; [TimeLimit] does.
func Timeout(d time.Duration) Option { return func(s *settings) { s.Timeout = d } }

// TimeLimit fails an attempt that takes longer, and ends its handler's context.
func TimeLimit(d time.Duration) Option { return func(s *settings) { s.TimeLimit = d } }

// MaxAttempts fails the job after that many.
func MaxAttempts(n int) Option { return func(s *settings) { s.MaxAttempts = n } }

// TTL fails the job if it has no reply that long after it was accepted.
func TTL(d time.Duration) Option { return func(s *settings) { s.TTL = d } }

// Keep closes the job that long after it is done or failed.
func Keep(d time.Duration) Option { return func(s *settings) { s.Keep = d } }

// Envelope says whether a plain Majordomo worker is told the job's ID and attempt.
// A [Worker] always is.
func Envelope(on bool) Option { return func(s *settings) { s.Envelope = &on } }

// After keeps the job waiting until others are done, and fails it if one of them
// fails. They are stored jobs, or earlier steps of its [Flow]. Several After add up.
func After[Parent ID | Step](parents ...Parent) Option {
	names := make([]string, len(parents))
	var inFlow bool
	for i, parent := range parents {
		switch parent := any(parent).(type) {
		case ID:
			names[i] = parent.String()
		case Step:
			names[i], inFlow = parent.name(), true
		}
	}
	return func(s *settings) { s.after, s.inFlow = append(s.after, names...), s.inFlow || inFlow }
}

// WhenEnded lets the job run however the jobs in [After] have ended.
func WhenEnded() Option { return func(s *settings) { s.When = wire.WhenEnded } }

// Inputs adds the replies of the jobs in [After] to the job's frames, in that order.
// A job with no reply adds one empty frame.
func Inputs() Option { return func(s *settings) { s.Inputs = true } }

// Group names jobs, such as a tenant's, that take turns with the service's other groups.
func Group(name string) Option { return func(s *settings) { s.Group = name } }

// Ordered says whether the job is one of those that its [Group] runs one at a
// time, in the order accepted.
func Ordered(on bool) Option { return func(s *settings) { s.Ordered = &on } }

// Coalesce has a submit replace the body of the service's job with this name, and
// get its ID, if that job has not started. Otherwise the new job waits until that
// one has ended.
func Coalesce(name string) Option { return func(s *settings) { s.Coalesce = name } }

// Gather has [Coalesce] add the body to the job's frames instead.
func Gather() Option { return func(s *settings) { s.Gather = true } }

// Meta attaches a named text, which operators can search for and the handler gets.
// A job has room for 4 KiB of them.
func Meta(name, value string) Option {
	return func(s *settings) {
		if s.meta == nil {
			s.meta = map[string]string{}
		}
		s.meta[name] = value
	}
}

// Frames adds frames after the body, for workers that expect several.
func Frames(more ...[]byte) Option { return func(s *settings) { s.frames = append(s.frames, more...) } }
