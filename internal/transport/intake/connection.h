// What calls_linux.c, which takes libzmq's system calls, shares with the rules in meter_linux.c.

#include <pthread.h>
#include <sys/epoll.h>
#include <sys/queue.h>

#include "meter.h"
#include "zmtp.h"

// A descriptor that an I/O thread polls. It is known from EPOLL_CTL_ADD until
// EPOLL_CTL_DEL, which libzmq calls before close, so fd is never another's.
struct connection {
	struct zmtp zmtp; // first, so that the scanner's calls can find the rest
	struct intake_meter *meter;
	int fd, epoll;
	struct epoll_event event; // what libzmq has asked for
	bool paused, hung_up, cut;
	bool peeking; // libzmq has not got the bytes being scanned, so a frame can be refused

	// The cost of the unfinished message and, under CurveZMQ, of unread ones too.
	uint64_t held;
	uint64_t frame; // the cost of the last frame that began or was refused
	uint64_t progress; // bytes since active_at
	int64_t active_at, ping_at;
	uint64_t unchanged_since; // how many reviews had begun when it was last paused or credited
	uint64_t awaits_review; // see intake_forget
	LIST_ENTRY(connection) in_all;
	TAILQ_ENTRY(connection) in_paused;
};

// The lock guards every meter and connection. The functions below need it held.
extern pthread_mutex_t intake_lock;

// In calls_linux.c:
struct connection *intake_find(int fd);
void intake_set_paused(struct connection *c, bool paused);
void intake_release(struct intake_meter *m);

// In meter_linux.c:
void intake_adopt(struct connection *c);
void intake_forget(struct connection *c);
bool intake_must_peek(const struct connection *c);
// Returns how many of the bytes libzmq may have. If none, c is now paused or cut.
size_t intake_charge(struct connection *c, const unsigned char *data, size_t n);
