package storage

import "testing"

func TestReasonPatternsHideWhatVariesAndKeepCodes(t *testing.T) {
	for reason, want := range map[string]string{
		"":                                               "",
		"order 17 not found\n":                           "order # not found",
		"order 404 not found":                            "order # not found",
		"exit status 3: row 12, line 4":                  "exit status 3: row #, line #",
		"GET /a/17: 503 Service Unavailable":             "GET /a/#: 503 Service Unavailable",
		"HTTP 404 for s3 in utf8":                        "HTTP 404 for s3 in utf8",
		"no reply within 1m30s":                          "no reply within #",
		"dial tcp 10.0.0.7:5432: refused":                "dial tcp #.#.#.#:#: refused",
		"job f193e1a4c5d07b3e8f2a6c1d9e4b7a50 failed":    "job # failed",
		"user f47ac10b-beef-a372-a567-0e02b2c3d479 left": "user # left",
		"größe 7 \xff":                                   "größe # \xff",
	} {
		if got := ReasonPattern(reason); got != want {
			t.Errorf("%q became %q, want %q", reason, got, want)
		}
	}
}
