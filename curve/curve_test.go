package curve

import (
	"bytes"
	"fmt"
	"log/slog"
	"strings"
	"testing"
)

// The client's pair from the zmq_curve(7) manual.
const (
	manualPublic    = "Yne@$w-vo<fVvi]a<NY6T1ed:M$fCG*[IaLV{hID"
	manualPublicHex = "BB88471D65E2659B30C55A5321CEBB5AAB2B70A398645C26DCA2B2FCB43FC518"
	manualSecret    = "D:)Q[IlAW!ahhC2ac:9*A}h:p?([4%wOTJ%JR%cs"
)

func newKey(t *testing.T) SecretKey {
	t.Helper()
	key, err := NewSecretKey()
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func TestKeysMatchLibzmq(t *testing.T) {
	public, err := ParsePublicKey(manualPublic)
	if got := fmt.Sprintf("%X", public[:]); err != nil || got != manualPublicHex {
		t.Fatalf("decoded %s, %v", got, err)
	}
	secret, err := ParseSecretKey(manualSecret)
	if err != nil || secret.Public() != public || secret.Reveal() != manualSecret {
		t.Fatalf("the secret gives %v, %v", secret.Public(), err)
	}
}

func TestBadKeysAreRefusedWithoutBeingRepeated(t *testing.T) {
	for text, want := range map[string]string{
		"":                          "0 characters",
		manualSecret[1:]:            "39 characters",
		manualSecret + "\n":         "41 characters",
		manualSecret[:39] + ",":     "character 40",
		manualSecret[:38] + "é":     "character 39",
		"%nSc1" + manualSecret[5:]:  "characters 1 to 5", // 2^32
		manualSecret[:35] + "#####": "characters 36 to 40",
	} {
		_, publicErr := ParsePublicKey(text)
		_, secretErr := ParseSecretKey(text)
		for _, err := range []error{publicErr, secretErr} {
			if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), manualSecret[10:20]) {
				t.Errorf("%q: got %v, want %q", text, err, want)
			}
		}
	}
}

func TestSecretsAreHidden(t *testing.T) {
	key := newKey(t)
	var out bytes.Buffer
	for _, holder := range []any{key, &key, Client{Secret: key}, &Server{Secret: key}} {
		fmt.Fprintf(&out, "%[1]v %+[1]v %#[1]v %[1]s %[1]d %[1]x\n", holder)
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "key", holder)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "key", holder)
	}
	raw := key.key.Bytes()
	for _, form := range []string{key.Reveal(), fmt.Sprintf("%x", raw), fmt.Sprintf("%d", raw)} {
		if strings.Contains(out.String(), form) {
			t.Errorf("the secret shows in:\n%s", &out)
		}
	}
}

func TestZeroSecret(t *testing.T) {
	var zero SecretKey
	if !zero.IsZero() || zero.Reveal() != "" || zero.Public() != (PublicKey{}) || newKey(t).IsZero() {
		t.Error("a zero key is not told from a real one")
	}
}

func TestRights(t *testing.T) {
	own := newKey(t)
	client, worker, both, operator := PublicKey{1}, PublicKey{2}, PublicKey{3}, PublicKey{4}
	server := Server{Secret: own, Clients: []PublicKey{client, both}, Workers: []PublicKey{worker, both}, Operators: []PublicKey{operator}}
	for key, want := range map[PublicKey]Rights{
		own.Public(): AllRights, operator: AllRights, client: Call, worker: Work, both: Call | Work, {5}: 0, {}: 0,
	} {
		if got := server.Rights(key); got != want {
			t.Errorf("key %v has rights %03b, want %03b", key, got, want)
		}
	}
}

func FuzzParseKey(f *testing.F) {
	f.Add(manualPublic)
	f.Add(strings.Repeat("%nSc0", 8))
	f.Add(strings.Repeat("#", 40))
	f.Fuzz(func(t *testing.T, text string) {
		public, err := ParsePublicKey(text)
		secret, secretErr := ParseSecretKey(text)
		if (err == nil) != (secretErr == nil) || err == nil && (public.String() != text || secret.Reveal() != text) {
			t.Fatalf("%q reads as %v (%v) and %q (%v)", text, public, err, secret.Reveal(), secretErr)
		}
		var raw PublicKey
		copy(raw[:], text)
		if back, err := ParsePublicKey(raw.String()); err != nil || back != raw {
			t.Fatalf("%x comes back as %x, %v", raw[:], back[:], err)
		}
	})
}
