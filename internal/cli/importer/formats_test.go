package importer

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

func decodeRequest(file []byte) ([][]byte, error) {
	decode, err := detect(file)
	if err != nil {
		return nil, err
	}
	return decode(file)
}

func expectFrames(t *testing.T, file []byte, want ...string) {
	t.Helper()
	got, err := decodeRequest(file)
	if err != nil || !slices.Equal(testkit.Strings(got), want) {
		t.Errorf("%.60q: got %.20q, %v; want %.20q", file, got, err, want)
	}
}

func saveCZMQ(width int, order binary.AppendByteOrder, frames ...string) []byte {
	var file []byte
	for _, frame := range frames {
		if width == 8 {
			file = order.AppendUint64(file, uint64(len(frame)))
		} else {
			file = order.AppendUint32(file, uint32(len(frame)))
		}
		file = append(file, frame...)
	}
	return file
}

// pickles has Python write the frames in protocols 0 to 5. Equal frames are one
// object, so that they go through the memo.
func pickles(t *testing.T, frames ...string) [][]byte {
	t.Helper()
	python := exec.CommandContext(testkit.Context(t), "python3", "-c", `
import pickle, sys
seen = {}
frames = [seen.setdefault(line, bytes.fromhex(line.strip())) for line in sys.stdin]
for protocol in range(6):
    print(pickle.dumps(frames, protocol).hex())`)
	var input []byte
	for _, frame := range frames {
		input = append(hex.AppendEncode(input, []byte(frame)), '\n')
	}
	python.Stdin = bytes.NewReader(input)
	var files [][]byte
	for line := range strings.FieldsSeq(testkit.Output(t, python)) {
		file, err := hex.DecodeString(line)
		testkit.Must(t, err)
		files = append(files, file)
	}
	testkit.Same(t, len(files), 6)
	return files
}

func everyByte() string {
	var all []byte
	for b := range 256 {
		all = append(all, byte(b))
	}
	return string(all)
}

func TestCZMQInEveryLayout(t *testing.T) {
	for _, width := range []int{4, 8} {
		for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
			// Names of 40, 93 and 128 bytes make the file start as a pickle does.
			for length := 1; length <= 255; length++ {
				frames := []string{strings.Repeat("s", length), everyByte(), "\x00", ""}
				expectFrames(t, saveCZMQ(width, order, frames...), frames...)
			}
		}
	}
}

func TestPicklesOfEveryProtocol(t *testing.T) {
	frames := []string{"echo", "", everyByte(), `\u0041\`, "twice", "twice", strings.Repeat("long", 40000)}
	for i := range 1500 { // past one batch of appends and one byte of memo index
		frames = append(frames, strconv.Itoa(i%1400))
	}
	for _, file := range pickles(t, frames...) {
		expectFrames(t, file, frames...)
	}
	for _, file := range pickles(t, "one") {
		expectFrames(t, file, "one")
	}
}

var python2Pickles = []string{
	"(lp0\nS'echo'\np1\naS''\np2\naS\"it's\"\np3\naS'\"\\'\\\\\\n\\xff\\x00'\np4\nag3\na.",
	"(lp0\r\nS'echo'\r\np1\r\naS''\r\np2\r\naS\"it's\"\r\np3\r\naS'\"\\'\\\\\\n\\xff\\x00'\r\np4\r\nag3\r\na.",
	"]q\x00(U\x04echoq\x01U\x00q\x02U\x04it'sq\x03U\x06\"'\\\n\xff\x00q\x04h\x03e.",
	"\x80\x02]q\x01(U\x04echoq\x02U\x00U\x04it'sq\x03U\x06\"'\\\n\xff\x00q\x04h\x03e.",
}

func TestPython2Pickles(t *testing.T) {
	for _, file := range python2Pickles {
		expectFrames(t, []byte(file), "echo", "", "it's", "\"'\\\n\xff\x00", "it's")
	}
}

func TestEveryPrefixOfAPickleIsRefused(t *testing.T) {
	for _, file := range pickles(t, "echo", "", "body\n") {
		for size := range len(file) {
			if frames, err := unpickle(file[:size]); err == nil {
				t.Errorf("%q was read as %q", file[:size], frames)
			}
		}
	}
}

func TestPicklesOfOtherThingsAreRefused(t *testing.T) {
	const encode = "c_codecs\nencode\n"
	for _, c := range []struct{ name, file, want string }{
		{"a call", "(lcmath\nsqrt\n(Vx\ntRa.", `"math.sqrt"`},
		{"a name from the stack", "\x80\x04]\x8c\x04math\x8c\x04sqrt\x93a.", "opcode"},
		{"a number", "(lI1\na.", "opcode"},
		{"text", "(lVecho\na.", "list of byte strings"},
		{"a list in itself", "]q\x00h\x00a.", "list of byte strings"},
		{"two lists", "]]a.", "list of byte strings"},
		{"another codec", "]" + encode + "(Vx\nVrot13\ntRa.", "list of byte strings"},
		{"an unknown memo", "]h\x07a.", "list of byte strings"},
		{"more after the end", "].].", "list of byte strings"},
		{"a later protocol", "\x80\x06].", "protocol 6"},
		{"a huge length", "]\x8e\xff\xff\xff\xff\xff\xff\xff\xff", "cut short"},
		{"endless frames", "]C\x01xq\x00a" + strings.Repeat("h\x00a", maxFrames) + ".", "frames"},
		{"endless marks", strings.Repeat("(", maxFrames*maxOpcodesByFrame+1), "frames"},
		{"a text copied many times", "]" + encode + "q\x00(V" + strings.Repeat("x", 999) + "\nVlatin1\ntq\x01Ra" +
			strings.Repeat("h\x00h\x01Ra", 99) + ".", "expands"},
	} {
		_, err := unpickle([]byte(c.file))
		testkit.WantError(t, err, c.want)
	}
}

func TestFrameCountIsBounded(t *testing.T) {
	_, inLines := splitLines(bytes.Repeat([]byte("\n"), maxFrames))
	_, inCZMQ := czmq(4, binary.BigEndian)(make([]byte, 4*(maxFrames+1)))
	testkit.WantIs(t, inLines, errTooManyFrames)
	testkit.WantIs(t, inCZMQ, errTooManyFrames)
}

func FuzzPickle(f *testing.F) {
	for _, file := range python2Pickles {
		f.Add([]byte(file))
	}
	f.Add([]byte("(lp0\nc_codecs\nencode\np1\n(Ve\\u000a\xff\np2\nVlatin1\np3\ntp4\nRp5\nac__builtin__\nbytes\np6\n(tRp7\na."))
	f.Add([]byte("\x80\x04\x95\x10\x00\x00\x00\x00\x00\x00\x00]\x94(C\x04echo\x94C\x01x\x94e."))
	f.Fuzz(func(t *testing.T, file []byte) {
		frames, err := unpickle(file)
		if err != nil {
			return
		}
		plain := []byte{opEmptyList}
		for _, frame := range frames {
			plain = append(append(append(plain, opBinBytes), saveCZMQ(4, binary.LittleEndian, string(frame))...), opAppend)
		}
		expectFrames(t, append(plain, opStop), testkit.Strings(frames)...)
	})
}

func FuzzCZMQ(f *testing.F) {
	f.Add(saveCZMQ(8, binary.LittleEndian, "echo", "body", ""))
	f.Add(saveCZMQ(4, binary.BigEndian, "echo", "body"))
	f.Fuzz(func(t *testing.T, file []byte) {
		_, _ = decodeRequest(file) // must not panic
		for _, width := range []int{4, 8} {
			frames, err := czmq(width, binary.LittleEndian)(file)
			if err == nil && !bytes.Equal(saveCZMQ(width, binary.LittleEndian, testkit.Strings(frames)...), file) {
				t.Errorf("%q does not save as it was read", frames)
			}
		}
	})
}

func FuzzQueue(f *testing.F) {
	f.Add("-" + strings.Repeat("A", 32) + "\r\n+" + strings.Repeat("b", 32) + "\n-torn")
	f.Fuzz(func(t *testing.T, queue string) {
		positions, _ := parseQueue(strings.NewReader(queue))
		taken := map[int]bool{}
		for _, position := range positions {
			if taken[position] || position >= len(positions) {
				t.Fatalf("the places are not 0 to %d: %v", len(positions)-1, positions)
			}
			taken[position] = true
		}
	})
}
