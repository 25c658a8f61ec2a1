package peering

import (
	"bytes"
	"reflect"
	"testing"
)

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{
		"hello|id", "offer|s|2|2|1", "try|1|s|a||b", "queue|1|titanic.reply", "started|1", "reply|1|x", "lost|1|unsent", "new",
		"offer|s|2|2|1|1", "try-job|1|s|{}|ealw|bad|250|a", "queue-job|1|s|{}|e||0", "started|1|name|1", "silent|1",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := decode(bytes.Split(data, []byte("|"))); err == nil {
			if again, err := decode(m.encode()); err != nil || !reflect.DeepEqual(again, m) {
				t.Errorf("%+v came back as %+v, %v", m, again, err)
			}
		}
	})
}
