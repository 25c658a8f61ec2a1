// What Go calls. The package's documentation explains the terms.

#include <stdbool.h>
#include <stdint.h>

// What libzmq and malloc spend on a frame beside its bytes.
#define INTAKE_FRAME_COST 128

struct intake_meter;

// What has happened since the last report.
struct intake_report {
	bool changed; // a review could settle something
	bool waiting; // connections are paused now
	bool too_large, stalled; // connections were cut
	char peer[48]; // the address of the last of them
};

// wake is a descriptor that wakes the loop when 8 bytes are written to it.
struct intake_meter *intake_open(void *zmq_context, int wake, int64_t patience_ms);
void intake_close(struct intake_meter *m);
int32_t *intake_busy(struct intake_meter *m);
void intake_set_limits(struct intake_meter *m, uint64_t max_message, uint64_t budget);
void intake_hold_large(struct intake_meter *m, bool hold);

// The I/O threads that the calling thread starts between these two are metered.
// The second returns how many it has seen.
void intake_begin_claim(struct intake_meter *m);
int intake_end_claim(struct intake_meter *m);

// fd is that of the message's connection under CurveZMQ, and otherwise negative.
void intake_credit(struct intake_meter *m, int fd, uint64_t cost);
// Resumes the connections that there is room for.
struct intake_report intake_admit(struct intake_meter *m);
// Returns the number of connections.
int intake_begin_review(struct intake_meter *m);
void intake_end_review(struct intake_meter *m);
