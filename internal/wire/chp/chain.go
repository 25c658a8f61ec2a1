package chp

import (
	"strconv"
	"strings"
)

// CHP has one sequence for all keys, so the subscriber to a subtree cannot tell
// a lost update from one that was not for it. Titanic adds two things, neither
// of which a stock client meets as more than a property:
//
//   - Each KVPUB names the update before it in each subtree that holds its key.
//   - AskLatest, sent like AskSnapshot, is answered by Latest with the number of
//     the subtree's newest update, which shows a loss that nothing follows.
const (
	AskLatest = "LATEST?"
	Latest    = "LATEST"

	previous = "prev"
)

// IsSubtree reports whether prefix is a subtree that a Chain follows.
func IsSubtree(prefix string) bool {
	if name, found := strings.CutPrefix(prefix, Jobs); found && name != "" {
		name, closed := strings.CutSuffix(name, "/")
		_, ok := ParseName(name)
		return closed && ok
	}
	return prefix == "/" || prefix == Services || prefix == Jobs || prefix == Progress
}

// Previous returns the number of the update before m in a subtree that holds
// its key. If m does not say, it is taken to be the one just before.
func (m Message) Previous(subtree string) uint64 {
	numbers, depth := strings.Split(m.Property(previous), ","), strings.Count(subtree, "/")-2
	if depth >= 0 && depth < len(numbers) {
		if number, err := strconv.ParseUint(numbers[depth], 10, 64); err == nil {
			return number
		}
	}
	return m.Sequence - 1
}

// maxSubtrees bounds a Chain's memory of services that have come and gone.
const maxSubtrees = 1 << 17

// Chain numbers a server's updates.
type Chain struct {
	sequence uint64
	floor    uint64 // stands for the subtrees that are not in latest
	latest   map[string]uint64
}

// NewChain returns a chain whose first update is start+1.
func NewChain(start uint64) *Chain {
	return &Chain{sequence: start, floor: start, latest: map[string]uint64{}}
}

// Sequence is the number last used.
func (c *Chain) Sequence() uint64 { return c.sequence }

// Latest is a number that a subscriber to subtree has reached if it has missed nothing.
func (c *Chain) Latest(subtree string) uint64 {
	if len(subtree) <= len("/") {
		return c.sequence
	}
	return max(c.floor, c.latest[subtree])
}

// Next makes the KVPUB for a key's new value.
func (c *Chain) Next(key string, value []byte) Message {
	if len(c.latest) >= maxSubtrees {
		c.Break()
	}
	c.sequence++
	var numbers []byte
	for i := 1; i < len(key); i++ {
		if key[i] == '/' {
			numbers = strconv.AppendUint(append(numbers, ','), c.Latest(key[:i+1]), 10)
			c.latest[key[:i+1]] = c.sequence
		}
	}
	return Message{Key: key, Sequence: c.sequence, Properties: Property(previous, strings.TrimPrefix(string(numbers), ",")), Value: value}
}

// Break skips a number, which every subscriber then takes for a lost update.
func (c *Chain) Break() {
	c.sequence++
	c.floor = c.sequence
	clear(c.latest)
}
