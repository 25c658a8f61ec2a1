package storage

import (
	"crypto/sha256"
	"encoding/hex"
	"regexp"
	"slices"
	"strings"

	"github.com/google/uuid"
)

// codeWords come before a number that says what went wrong, and not which job it was.
var codeWords = []string{"status", "statuscode", "code", "http", "error", "errno", "sqlstate", "signal", "returned", "answered", "responded"}

// colourCodes are what a program writes to colour a terminal.
var colourCodes = regexp.MustCompile(`\x1b\[[0-9;:]*[mK]`)

// ReasonPattern is a reason with "#" for its numbers, UUIDs and hashes, so that
// failures with one cause share it. Codes stay, as in "exit status 3" and "503 Service Unavailable".
func ReasonPattern(reason string) string {
	const uuidSize = 36
	var pattern strings.Builder
	var before string
	if strings.Contains(reason, "\x1b") {
		reason = colourCodes.ReplaceAllString(reason, "")
	}
	for rest := strings.TrimSpace(reason); rest != ""; {
		size := 0
		for size < len(rest) && isAlphanumeric(rest[size]) {
			size++
		}
		word := rest[:max(size, 1)]
		switch {
		case size == 8 && len(rest) >= uuidSize && rest[size] == '-' && uuid.Validate(rest[:uuidSize]) == nil:
			word = rest[:uuidSize]
			pattern.WriteByte('#')
		case varies(word) && !isCode(before, word, rest[len(word):]):
			pattern.WriteByte('#')
		default:
			pattern.WriteString(word)
		}
		if rest = rest[len(word):]; size > 0 {
			before = word
		}
	}
	return pattern.String()
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isAlphanumeric(c byte) bool { return isDigit(c) || 'a' <= c|0x20 && c|0x20 <= 'z' }

// varies reports whether a word is a number, perhaps with a unit, or a hash.
func varies(word string) bool {
	return isDigit(word[0]) || len(word) >= 8 && strings.Trim(word, "0123456789abcdefABCDEF") == ""
}

func isCode(before, number, after string) bool {
	const longestCode = 5
	if len(number) > longestCode {
		return false
	}
	isHTTP := len(number) == 3 && (number[0] == '4' || number[0] == '5') && isDigit(number[2]) &&
		len(after) > 1 && after[0] == ' ' && 'A' <= after[1] && after[1] <= 'Z'
	return isHTTP || slices.ContainsFunc(codeWords, func(word string) bool { return strings.EqualFold(word, before) })
}

// ReasonIDSize is the length of a ReasonID.
const ReasonIDSize = 12

// ReasonID names a pattern by a few hex digits, which fit a URL and a command line.
func ReasonID(pattern string) string {
	hash := sha256.Sum256([]byte(pattern))
	return hex.EncodeToString(hash[:ReasonIDSize/2])
}
