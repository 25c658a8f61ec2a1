package curve

import (
	"encoding/binary"
	"fmt"
	"math"
	"strings"
)

// Z85 (32/Z85) writes each four bytes as five base-85 digits.
const (
	z85Digits = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
	z85Length = 40
)

func encodeZ85(key [32]byte) string {
	var text [z85Length]byte
	for block := range 8 {
		value := binary.BigEndian.Uint32(key[4*block:])
		for i := 4; i >= 0; i-- {
			text[5*block+i] = z85Digits[value%85]
			value /= 85
		}
	}
	return string(text[:])
}

func decodeZ85(text string) (key [32]byte, err error) {
	if len(text) != z85Length {
		return key, fmt.Errorf("it has %d characters, and a key has %d", len(text), z85Length)
	}
	for block := range 8 {
		var value uint64
		for i := 5 * block; i < 5*block+5; i++ {
			digit := strings.IndexByte(z85Digits, text[i])
			if digit < 0 {
				return key, fmt.Errorf("character %d is not Z85", i+1)
			}
			value = value*85 + uint64(digit)
		}
		if value > math.MaxUint32 {
			return key, fmt.Errorf("characters %d to %d are not Z85", 5*block+1, 5*block+5)
		}
		binary.BigEndian.PutUint32(key[4*block:], uint32(value))
	}
	return key, nil
}
