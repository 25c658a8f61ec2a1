#include "zmtp.h"

#include <string.h>

enum { SIGNATURE = 10, GREETING_2 = 12, GREETING_3 = 64, SIZE_FOLLOWS = 0xff };

static void scan_greeting(struct zmtp *z, const struct zmtp_calls *calls) {
	const unsigned char *head = z->head;
	size_t have = z->have;
	if (head[0] != SIZE_FOLLOWS || (have == SIGNATURE && !(head[9] & 1))) {
		// There is no greeting: this is the first frame of ZMTP 1.0.
		unsigned char first[SIGNATURE];
		memcpy(first, head, have);
		*z = (struct zmtp){.stage = ZMTP_FRAMING_1, .handshake = 1};
		intake_scan(z, first, have, calls);
	} else if (have == GREETING_2 && head[SIGNATURE] <= 1) {
		*z = (struct zmtp){.stage = head[SIGNATURE] == 0 ? ZMTP_FRAMING_1 : ZMTP_FRAMING_2, .handshake = 1};
	} else if (have == GREETING_3) {
		bool curve = memcmp(head + GREETING_2, "CURVE", sizeof "CURVE") == 0;
		*z = (struct zmtp){.stage = ZMTP_FRAMING_2, .curve = curve, .handshake = curve ? 2 : 1};
	}
}

static size_t header_length(const struct zmtp *z) {
	if (z->stage == ZMTP_FRAMING_1) {
		return z->head[0] == SIZE_FOLLOWS ? 9 : 1;
	}
	return z->head[0] & ZMTP_LONG ? 9 : 2;
}

static bool begin_frame(struct zmtp *z, size_t length, const struct zmtp_calls *calls) {
	uint64_t size = 0;
	for (size_t i = length > 1; i < length; i++) {
		size = size << 8 | z->head[i];
	}
	// ZMTP 1.0 sends the flags after the size, and counts them in it.
	bool old = z->stage == ZMTP_FRAMING_1;
	if (!calls->begin(z, size - (old && size > 0), !old && z->head[0] & ZMTP_COMMAND)) {
		return false;
	}
	z->have = 0;
	z->body = size;
	z->flags = old ? -1 : z->head[0];
	return true;
}

size_t intake_scan(struct zmtp *z, const unsigned char *data, size_t n, const struct zmtp_calls *calls) {
	for (size_t i = 0; i < n;) {
		if (z->body > 0) {
			if (z->flags < 0) {
				z->flags = data[i] & ZMTP_MORE;
			}
			size_t taken = z->body < n - i ? z->body : n - i;
			z->body -= taken;
			i += taken;
		} else {
			z->head[z->have++] = data[i++];
			if (z->stage == ZMTP_GREETING) {
				scan_greeting(z, calls);
				continue;
			}
			if (z->have < header_length(z)) {
				continue;
			}
			if (!begin_frame(z, z->have, calls)) {
				z->have--;
				return i - 1;
			}
		}
		if (z->body == 0 && z->handshake > 0) {
			z->handshake--;
		} else if (z->body == 0) {
			calls->end(z);
		}
	}
	return n;
}
