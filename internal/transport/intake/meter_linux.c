// The rules by which connections are charged, paused, resumed and cut.

#include "connection.h"

#include <arpa/inet.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>
#include <zmq.h>

enum {
	SMALL_MESSAGE = 64 << 10,
	SMALL_BUDGET = 16 << 20,
	// For the frames that libzmq keeps to itself, those of the handshake among them.
	MAX_COMMAND = 16 << 10,
	// A connection has stalled if it takes longer than the meter's patience for this much.
	MIN_PROGRESS = 16 << 10,
	// Under CurveZMQ the leader gets this much at a time, as it may be past the end of its message.
	LEADER_STEP = 256 << 10,

	CURVE_OVERHEAD = 33,
	// ZMTP's heartbeats never reach the loop, and CurveZMQ hides all but their size.
	// So one frame of that size goes free in each interval.
	MIN_PING = 7, MAX_PING = 23, PING_INTERVAL_MS = 10,

	ZERO_COPY_RECV = 10, // a draft option, which zmq.h may not name
};

// The cost of all messages that were ever finished, and of those that are gone.
struct tally {
	uint64_t finished, gone;
	uint64_t finished_at_review;
};

struct intake_meter {
	int32_t busy;
	int wake;
	uint64_t max_message, budget;
	int64_t patience, now; // in milliseconds
	bool hold_large;

	uint64_t held; // by all connections
	struct tally small, large;
	int connections;
	LIST_HEAD(, connection) all;
	TAILQ_HEAD(paused, connection) paused; // oldest first
	struct connection *leader;
	uint64_t leader_may_hold;

	uint64_t reviews_begun, reviews_ended, awaited_review;
	int64_t review_began_at;
	struct intake_report report;
};

static void read_clock(struct intake_meter *m) {
	struct timespec now;
	clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
	m->now = (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static struct tally *tally_for(struct intake_meter *m, uint64_t cost) { return cost > SMALL_MESSAGE ? &m->large : &m->small; }
static uint64_t unread(const struct tally *t) { return t->finished - t->gone; }
static uint64_t in_use(const struct intake_meter *m) { return m->held + unread(&m->large); }

static void report_change(struct intake_meter *m) {
	if (!m->report.changed) {
		m->report.changed = true;
		__atomic_store_n(&m->busy, 1, __ATOMIC_SEQ_CST);
		ssize_t written = write(m->wake, &(uint64_t){1}, sizeof(uint64_t));
		(void)written; // It fails only if the loop has wakes pending.
	}
}

static void release(struct connection *c, uint64_t cost) {
	c->held -= cost;
	c->meter->held -= cost;
}

static void lead(struct connection *c) {
	struct intake_meter *m = c->meter;
	m->leader = c;
	m->leader_may_hold = c->zmtp.curve ? c->held + MAX(c->frame, LEADER_STEP) : m->max_message;
}

static void end_lead(struct connection *c) {
	if (c->meter->leader == c) {
		c->meter->leader = NULL;
		report_change(c->meter);
	}
}

static void resume(struct connection *c) {
	if (c->paused) {
		TAILQ_REMOVE(&c->meter->paused, c, in_paused);
		intake_set_paused(c, false);
		c->active_at = c->meter->now;
	}
}

// Makes libzmq's next read fail, and sets the report's flag for the reason.
static void cut(struct connection *c, bool *reason) {
	struct intake_report *report = &c->meter->report;
	union {
		struct sockaddr any;
		struct sockaddr_in v4;
		struct sockaddr_in6 v6;
	} peer = {0};
	getpeername(c->fd, &peer.any, &(socklen_t){sizeof peer});
	const void *address = peer.any.sa_family == AF_INET ? (void *)&peer.v4.sin_addr : (void *)&peer.v6.sin6_addr;
	if (!inet_ntop(peer.any.sa_family, address, report->peer, sizeof report->peer)) {
		strcpy(report->peer, peer.any.sa_family == AF_UNIX ? "ipc" : "unknown");
	}
	c->cut = *reason = true;
	shutdown(c->fd, SHUT_RDWR);
	resume(c);
	report_change(c->meter);
}

// Whether c's next frame makes a large message that only lacks room.
static bool wants_room(const struct connection *c) {
	const struct intake_meter *m = c->meter;
	uint64_t size = c->held + c->frame;
	return size > SMALL_MESSAGE && size <= m->max_message && !m->hold_large && c->awaits_review <= m->reviews_ended;
}

// Whether c may begin its next frame, beside what is promised to others.
static bool fits(const struct connection *c, uint64_t promised) {
	const struct intake_meter *m = c->meter;
	uint64_t size = c->held + c->frame;
	if (size <= SMALL_MESSAGE) {
		return unread(&m->small) < SMALL_BUDGET;
	}
	if (!wants_room(c)) {
		return false;
	}
	if (c == m->leader && size <= m->leader_may_hold) {
		return true;
	}
	uint64_t used = in_use(m) - (m->leader && m->leader != c ? m->leader->held : 0);
	// The larger a message, the more it leaves free, so that a few slow giants do not hold up the rest.
	return used + promised + c->frame + MIN(4 * size, m->budget / 4) <= m->budget;
}

// Peeking doubles the system calls, so it starts only when memory gets short.
// I/O threads that read at that very moment can each take a frame more than fits.
bool intake_must_peek(const struct connection *c) {
	const struct intake_meter *m = c->meter;
	return m->hold_large || m->leader || in_use(m) >= m->budget / 2 || unread(&m->small) >= SMALL_BUDGET ||
	       c->awaits_review > m->reviews_ended;
}

static bool begin_frame(struct zmtp *z, uint64_t size, bool command) {
	struct connection *c = (struct connection *)z;
	struct intake_meter *m = c->meter;
	if (size > (z->handshake || (command && !z->curve) ? MAX_COMMAND : m->max_message)) {
		cut(c, &m->report.too_large);
		return false;
	}
	if (z->handshake) {
		return true;
	}
	if (z->curve) {
		size -= MIN(size, CURVE_OVERHEAD);
		if (size >= MIN_PING && size <= MAX_PING && m->now - c->ping_at >= PING_INTERVAL_MS) {
			c->ping_at = m->now;
			return true;
		}
	}
	c->frame = size + INTAKE_FRAME_COST;
	if (!z->curve && c->held + c->frame > m->max_message) {
		cut(c, &m->report.too_large);
		return false;
	}
	if (!fits(c, 0)) {
		if (c->peeking) {
			return false;
		}
		if (!m->leader && wants_room(c)) {
			lead(c); // It is too late to refuse, but no other may exceed the budget now.
		}
	}
	c->held += c->frame;
	m->held += c->frame;
	return true;
}

static void end_frame(struct zmtp *z) {
	struct connection *c = (struct connection *)z;
	if (z->curve || z->flags & ZMTP_MORE) {
		return;
	}
	// libzmq takes a command out of the message that it interrupts.
	uint64_t cost = z->flags & ZMTP_COMMAND ? c->frame : c->held;
	tally_for(c->meter, cost)->finished += cost;
	release(c, cost);
	if (c->held == 0) {
		end_lead(c);
	}
}

size_t intake_charge(struct connection *c, const unsigned char *data, size_t n) {
	static const struct zmtp_calls calls = {begin_frame, end_frame};
	struct intake_meter *m = c->meter;
	read_clock(m);
	if ((c->progress += n) >= MIN_PROGRESS || c->held <= SMALL_MESSAGE) {
		c->progress = 0;
		c->active_at = m->now;
	}
	// Reviews rely on libzmq having passed on all that a paused connection sent
	// before, so a connection is paused only by a read that yields nothing.
	if ((n = intake_scan(&c->zmtp, data, n, &calls)) == 0 && !c->cut) {
		TAILQ_INSERT_TAIL(&m->paused, c, in_paused);
		intake_set_paused(c, true);
		c->unchanged_since = m->reviews_begun;
		report_change(m);
	}
	return n;
}

void intake_adopt(struct connection *c) {
	LIST_INSERT_HEAD(&c->meter->all, c, in_all);
	c->meter->connections++;
	c->awaits_review = c->meter->awaited_review;
}

void intake_forget(struct connection *c) {
	struct intake_meter *m = c->meter;
	if (c->zmtp.curve) {
		// Its messages may outlive it, and be credited to the next connection with
		// its descriptor. So new ones send nothing large until those are gone.
		tally_for(m, c->held)->finished += c->held;
		if (c->held > SMALL_MESSAGE) {
			m->awaited_review = m->reviews_begun + 1;
		}
	}
	if (c->held > SMALL_MESSAGE) {
		report_change(m);
	}
	release(c, c->held);
	end_lead(c);
	resume(c);
	LIST_REMOVE(c, in_all);
	m->connections--;
}

void intake_credit(struct intake_meter *m, int fd, uint64_t cost) {
	pthread_mutex_lock(&intake_lock);
	struct connection *c = intake_find(fd);
	if (fd < 0) {
		struct tally *t = tally_for(m, cost);
		t->gone += MIN(cost, unread(t));
	} else if (c && c->meter == m && c->zmtp.curve) {
		release(c, MIN(cost, c->held));
		end_lead(c);
		c->unchanged_since = m->reviews_begun;
		c->active_at = m->now;
	}
	if (!TAILQ_EMPTY(&m->paused) && (cost > SMALL_MESSAGE || (c && c->paused))) {
		report_change(m);
	}
	pthread_mutex_unlock(&intake_lock);
}

// Whether the review that is ending has shown that paused c has no message for the loop.
static bool has_nothing_unread(const struct connection *c) { return c->unchanged_since < c->meter->reviews_begun; }

struct intake_report intake_admit(struct intake_meter *m) {
	pthread_mutex_lock(&intake_lock);
	read_clock(m);
	uint64_t promised = 0;
	for (struct connection *c = TAILQ_FIRST(&m->paused), *next; c; c = next) {
		next = TAILQ_NEXT(c, in_paused);
		if (!m->leader && in_use(m) <= m->budget && wants_room(c)) {
			lead(c);
		}
		if (fits(c, promised)) {
			promised += c == m->leader ? 0 : c->frame;
			resume(c);
		}
	}
	struct intake_report report = m->report;
	report.waiting = !TAILQ_EMPTY(&m->paused);
	m->report = (struct intake_report){0};
	__atomic_store_n(&m->busy, report.waiting, __ATOMIC_SEQ_CST);
	pthread_mutex_unlock(&intake_lock);
	return report;
}

int intake_begin_review(struct intake_meter *m) {
	pthread_mutex_lock(&intake_lock);
	m->reviews_begun++;
	m->review_began_at = m->now;
	m->small.finished_at_review = m->small.finished;
	m->large.finished_at_review = m->large.finished;
	int connections = m->connections;
	pthread_mutex_unlock(&intake_lock);
	return connections;
}

// If bytes wait in the kernel, the delay is ours.
static bool has_stalled(const struct connection *c) {
	const struct intake_meter *m = c->meter;
	int waiting;
	return !c->paused && !c->cut && (c->held > SMALL_MESSAGE || c == m->leader) &&
	       m->review_began_at - c->active_at > m->patience && ioctl(c->fd, FIONREAD, &waiting) == 0 && waiting == 0;
}

static void cut_stalled(struct intake_meter *m) {
	struct connection *c;
	LIST_FOREACH(c, &m->all, in_all) {
		if (has_stalled(c)) {
			cut(c, &m->report.stalled);
		}
	}
	// Those who came with them may stall as well, so the newest goes next.
	c = TAILQ_LAST(&m->paused, paused);
	TAILQ_REMOVE(&m->paused, c, in_paused);
	TAILQ_INSERT_HEAD(&m->paused, c, in_paused);
}

void intake_end_review(struct intake_meter *m) {
	pthread_mutex_lock(&intake_lock);
	m->reviews_ended = m->reviews_begun;
	m->small.gone = MAX(m->small.gone, m->small.finished_at_review);
	m->large.gone = MAX(m->large.gone, m->large.finished_at_review);
	bool room_is_wanted = false;
	for (struct connection *c = TAILQ_FIRST(&m->paused), *next; c; c = next) {
		next = TAILQ_NEXT(c, in_paused);
		if (!has_nothing_unread(c)) {
			continue;
		}
		if (c->held + c->frame > m->max_message) {
			cut(c, &m->report.too_large);
		} else if (wants_room(c)) {
			room_is_wanted = true;
			if (c == m->leader || (!m->leader && unread(&m->large) == 0)) {
				lead(c);
			}
		}
	}
	if (room_is_wanted && m->leader && has_stalled(m->leader)) {
		cut_stalled(m);
	}
	pthread_mutex_unlock(&intake_lock);
}

void intake_hold_large(struct intake_meter *m, bool hold) {
	pthread_mutex_lock(&intake_lock);
	m->hold_large = hold;
	if (!hold && !TAILQ_EMPTY(&m->paused)) {
		report_change(m);
	}
	pthread_mutex_unlock(&intake_lock);
}

void intake_set_limits(struct intake_meter *m, uint64_t max_message, uint64_t budget) {
	pthread_mutex_lock(&intake_lock);
	m->max_message = max_message;
	m->budget = budget;
	pthread_mutex_unlock(&intake_lock);
}

int32_t *intake_busy(struct intake_meter *m) { return &m->busy; }

struct intake_meter *intake_open(void *zmq_context, int wake, int64_t patience_ms) {
	// Otherwise a frame of 34 bytes can keep a whole read buffer, of 18 KiB, alive.
	zmq_ctx_set(zmq_context, ZERO_COPY_RECV, 0);
	struct intake_meter *m = calloc(1, sizeof *m);
	if (m) {
		m->wake = wake;
		m->patience = patience_ms;
		TAILQ_INIT(&m->paused);
	}
	return m;
}

void intake_close(struct intake_meter *m) {
	pthread_mutex_lock(&intake_lock);
	intake_release(m);
	pthread_mutex_unlock(&intake_lock);
	free(m);
}
