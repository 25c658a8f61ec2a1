package tsp

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
)

func TestReadAnswer(t *testing.T) {
	for _, c := range []struct{ service, answer, want string }{
		{ServiceReply, "200||a", `["" "a"] <nil>`},
		{ServiceReply, "200 OK", "[] <nil>"},
		{ServiceReply, "300 Pending", ErrPending.Error()},
		{ServiceReply, "400", ErrUnknown.Error()},
		{ServiceReply, "400|No such job", ErrUnknown.Error()},
		{ServiceReply, "400|failed|boom", "failed: boom"},
		{ServiceSubmit, "500|full|quota", "full: quota"},
		{ServiceSubmit, "400|new-code|why", "new-code: why"},
		{ServiceRequest, "400 Bad name", "invalid: Bad name"},
		{ServiceRequest, "500", "storage: the server answered 500"},
		{ServiceRequest, "300", "not 9/TSP"},
		{ServiceReply, "2000|a", "not 9/TSP"},
		{ServiceReply, "", "not 9/TSP"},
	} {
		frames, err := readAnswer(c.service, bytes.Split([]byte(c.answer), []byte("|")))
		if got := fmt.Sprintf("%q %v", frames, err); !strings.Contains(got, c.want) {
			t.Errorf("%s %q: got %s, want %s", c.service, c.answer, got, c.want)
		}
	}
}

func FuzzReadAnswer(f *testing.F) {
	f.Add([]byte("200 OK|0123456789ABCDEF0123456789ABCDEF"))
	f.Add([]byte(`200|{"uuid":"0123456789abcdef0123456789abcdef","state":"done"}`))
	f.Add([]byte("400|failed|why"))
	f.Fuzz(func(t *testing.T, answer []byte) {
		frames, err := readAnswer(ServiceRequest, bytes.Split(answer, []byte("|")))
		if err == nil && !bytes.HasPrefix(answer, []byte(StatusOK)) {
			t.Fatalf("%q passed for a success", answer)
		}
		_, _ = readStatus(frames)
		if ids, err := readIDs(frames, 1); err == nil {
			if style, ok := uuidFormatOf(frames[0]); ok && !bytes.Equal(style.format(ids[0]), frames[0]) {
				t.Fatalf("%q is spelt back as %q", frames[0], style.format(ids[0]))
			}
		}
	})
}
