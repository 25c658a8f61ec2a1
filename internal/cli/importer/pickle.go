package importer

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"unicode/utf8"
)

// The opcodes that Python 2 and 3 use for a list of byte strings.
const (
	opMark            = '('
	opEmptyTuple      = ')'
	opStop            = '.'
	opBinBytes        = 'B'
	opShortBinBytes   = 'C'
	opReduce          = 'R'
	opString          = 'S'
	opBinString       = 'T'
	opShortBinString  = 'U'
	opUnicode         = 'V'
	opBinUnicode      = 'X'
	opEmptyList       = ']'
	opAppend          = 'a'
	opGlobal          = 'c'
	opAppends         = 'e'
	opGet             = 'g'
	opBinGet          = 'h'
	opLongBinGet      = 'j'
	opList            = 'l'
	opPut             = 'p'
	opBinPut          = 'q'
	opLongBinPut      = 'r'
	opTuple           = 't'
	opProto           = 0x80
	opTuple2          = 0x86
	opBinBytes8       = 0x8e
	opMemoize         = 0x94
	opFrame           = 0x95
	highestProtocol   = 5
	maxOpcodesByFrame = 16 // protocol 0 takes 11 for each frame
)

var errNotFrames = errors.New("the pickle holds something other than a list of byte strings")

type valueKind byte

const (
	kindMark valueKind = iota + 1
	kindList           // the only list, whose items are the unpickler's frames
	kindBytes
	kindText
	kindTuple
	kindEncode     // the name _codecs.encode
	kindEmptyBytes // the name bytes
)

type value struct {
	kind  valueKind
	data  []byte // UTF-8 for kindText
	items []value
}

// unpickler reads a pickle as data. It knows the two calls by which protocols
// 0 to 2 spell a byte string, and refuses every other name. After an error its
// methods do nothing harmful, so that only the main loop checks for one.
type unpickler struct {
	input  []byte
	stack  []value
	memo   map[uint64]value
	frames [][]byte
	listed bool
	// budget stops a memoised text from being copied without end.
	budget int
	err    error
}

// unpickle reads a list of byte strings in pickle protocols 0 to 5.
func unpickle(file []byte) ([][]byte, error) {
	u := unpickler{input: file, memo: map[uint64]value{}, budget: len(file)}
	for range maxFrames * maxOpcodesByFrame {
		op := byte(u.number(1))
		switch u.step(op); {
		case u.err != nil:
			return nil, u.err
		case op == opStop:
			return u.frames, nil
		}
	}
	return nil, errTooManyFrames
}

func (u *unpickler) step(op byte) {
	switch op {
	case opStop:
		u.pop(kindList)
		u.require(len(u.stack) == 0 && len(u.input) == 0)
	case opProto:
		if version := u.number(1); version > highestProtocol {
			u.fail(fmt.Errorf("pickle protocol %d is unknown", version))
		}
	case opFrame:
		u.number(8)
	case opMark:
		u.push(kindMark, nil)
	case opEmptyList:
		u.startList(nil)
	case opList:
		u.startList(u.popToMark())
	case opAppend:
		u.extend([]value{u.pop(kindBytes)})
	case opAppends:
		u.extend(u.popToMark())
	case opShortBinBytes, opShortBinString:
		u.push(kindBytes, u.take(u.number(1)))
	case opBinBytes, opBinString:
		u.push(kindBytes, u.take(u.number(4)))
	case opBinBytes8:
		u.push(kindBytes, u.take(u.number(8)))
	case opString:
		u.push(kindBytes, u.unquote(u.word()))
	case opBinUnicode:
		u.push(kindText, u.take(u.number(4)))
	case opUnicode:
		u.push(kindText, u.unescape(u.line()))
	case opEmptyTuple:
		u.pushTuple(nil)
	case opTuple:
		u.pushTuple(u.popToMark())
	case opTuple2:
		second := u.pop(kindText)
		u.pushTuple([]value{u.pop(kindText), second})
	case opGlobal:
		u.global(u.word(), u.word())
	case opReduce:
		u.reduce()
	case opMemoize:
		u.memo[uint64(len(u.memo))] = u.top()
	case opPut:
		u.memo[u.decimal()] = u.top()
	case opBinPut:
		u.memo[u.number(1)] = u.top()
	case opLongBinPut:
		u.memo[u.number(4)] = u.top()
	case opGet:
		u.recall(u.decimal())
	case opBinGet:
		u.recall(u.number(1))
	case opLongBinGet:
		u.recall(u.number(4))
	default:
		u.fail(fmt.Errorf("%w (opcode 0x%02x)", errNotFrames, op))
	}
}

// fail keeps the first error.
func (u *unpickler) fail(err error) { u.err = cmp.Or(u.err, err) }

// require refuses the pickle unless ok, which every list of byte strings satisfies.
func (u *unpickler) require(ok bool) {
	if !ok {
		u.fail(errNotFrames)
	}
}

func (u *unpickler) push(kind valueKind, data []byte) {
	u.stack = append(u.stack, value{kind: kind, data: data})
}

func (u *unpickler) pushTuple(items []value) {
	u.require(len(items) <= 2)
	u.stack = append(u.stack, value{kind: kindTuple, items: slices.Clone(items)})
}

func (u *unpickler) top() value {
	if len(u.stack) == 0 {
		u.fail(errNotFrames)
		return value{}
	}
	return u.stack[len(u.stack)-1]
}

func (u *unpickler) pop(kind valueKind) value {
	v := u.top()
	if v.kind != kind {
		u.fail(errNotFrames)
		return value{}
	}
	u.stack = u.stack[:len(u.stack)-1]
	return v
}

// popToMark returns values that last until the next push.
func (u *unpickler) popToMark() []value {
	for i := len(u.stack) - 1; i >= 0; i-- {
		if u.stack[i].kind == kindMark {
			items := u.stack[i+1:]
			u.stack = u.stack[:i]
			return items
		}
	}
	u.fail(errNotFrames)
	return nil
}

func (u *unpickler) recall(index uint64) {
	v, ok := u.memo[index]
	u.require(ok)
	u.stack = append(u.stack, v)
}

func (u *unpickler) startList(items []value) {
	u.require(!u.listed)
	u.listed = true
	u.push(kindList, nil) // takes the mark's place, so items are intact
	u.extend(items)
}

func (u *unpickler) extend(items []value) {
	u.require(u.top().kind == kindList)
	for _, item := range items {
		u.require(item.kind == kindBytes)
		u.frames = append(u.frames, item.data)
	}
	if len(u.frames) > maxFrames {
		u.fail(errTooManyFrames)
	}
}

func (u *unpickler) global(module, name []byte) {
	switch full := string(module) + "." + string(name); full {
	case "_codecs.encode":
		u.push(kindEncode, nil)
	case "__builtin__.bytes", "builtins.bytes":
		u.push(kindEmptyBytes, nil)
	default:
		u.fail(fmt.Errorf("%w: it names %.64q, and pickles are read as data only", errNotFrames, full))
	}
}

// reduce accepts bytes() and _codecs.encode(text, "latin1").
func (u *unpickler) reduce() {
	args := u.pop(kindTuple).items
	if len(args) == 0 {
		u.pop(kindEmptyBytes)
		u.push(kindBytes, nil)
		return
	}
	u.pop(kindEncode)
	if len(args) != 2 || args[0].kind != kindText || args[1].kind != kindText || string(args[1].data) != "latin1" {
		u.fail(errNotFrames)
		return
	}
	data := make([]byte, 0, len(args[0].data))
	for _, r := range string(args[0].data) {
		u.require(r <= 0xff)
		data = append(data, byte(r))
	}
	if u.budget -= len(data); u.budget < 0 {
		u.fail(errors.New("the pickle expands to more than its own size"))
	}
	u.push(kindBytes, data)
}

func (u *unpickler) take(size uint64) []byte {
	if size > uint64(len(u.input)) {
		u.fail(errCutShort)
		return nil
	}
	taken := u.input[:size]
	u.input = u.input[size:]
	return taken
}

// number reads a little-endian integer.
func (u *unpickler) number(width uint64) (n uint64) {
	for i, b := range u.take(width) {
		n |= uint64(b) << (8 * i)
	}
	return n
}

func (u *unpickler) line() []byte {
	line, rest, found := bytes.Cut(u.input, []byte("\n"))
	if !found {
		u.fail(errCutShort)
	}
	u.input = rest
	return line
}

// word is a line that may end in CRLF, as Python 2 writes them on Windows.
func (u *unpickler) word() []byte { return bytes.TrimSuffix(u.line(), []byte("\r")) }

func (u *unpickler) decimal() uint64 {
	n, err := strconv.ParseUint(string(u.word()), 10, 64)
	u.require(err == nil)
	return n
}

// unquote undoes Python 2's repr of a string.
func (u *unpickler) unquote(quoted []byte) []byte {
	last := len(quoted) - 1
	if last < 1 || quoted[0] != quoted[last] || quoted[0] != '\'' && quoted[0] != '"' {
		u.fail(errNotFrames)
		return nil
	}
	var data []byte
	for text := string(quoted[1:last]); text != ""; {
		r, multibyte, rest, err := strconv.UnquoteChar(text, quoted[0])
		if err != nil || multibyte {
			u.fail(errNotFrames)
			return nil
		}
		data, text = append(data, byte(r)), rest
	}
	return data
}

// unescape turns raw-unicode-escape into UTF-8. Its bytes are Latin-1, and
// pickle writes a backslash itself as \u005c.
func (u *unpickler) unescape(escaped []byte) []byte {
	var text []byte
	for len(escaped) > 0 {
		r, size := rune(escaped[0]), 1
		if r == '\\' {
			var err error
			size = min(len(`\u0000`), len(escaped))
			if r, _, _, err = strconv.UnquoteChar(string(escaped[:size]), 0); err != nil || escaped[1] != 'u' {
				u.fail(errNotFrames)
				return nil
			}
		}
		text, escaped = utf8.AppendRune(text, r), escaped[size:]
	}
	return text
}
