// Finds the frames in one direction of a connection, as libzmq does, for ZMTP 1.0 to 3.1.

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { ZMTP_MORE = 1, ZMTP_LONG = 2, ZMTP_COMMAND = 4 };

// The zero value is the start of a connection.
struct zmtp {
	enum { ZMTP_GREETING, ZMTP_FRAMING_1, ZMTP_FRAMING_2 } stage;
	unsigned char head[64]; // the greeting or frame header, so far
	size_t have;
	bool curve;
	int handshake; // frames of the handshake that have yet to end
	uint64_t body; // bytes of this frame that have yet to come
	int flags; // of this frame; negative while ZMTP 1.0 has yet to send them
};

struct zmtp_calls {
	// Called at the last byte of a header. If it returns false, that byte is left unread.
	bool (*begin)(struct zmtp *z, uint64_t size, bool command);
	void (*end)(struct zmtp *z);
};

// Returns how many of the n bytes were read.
size_t intake_scan(struct zmtp *z, const unsigned char *data, size_t n, const struct zmtp_calls *calls);
