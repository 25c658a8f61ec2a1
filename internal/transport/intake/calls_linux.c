// The program's recv and epoll_ctl, which the linker prefers to libc's. They are
// weak, so that a program with its own still links; it is then not metered.

#undef _FORTIFY_SOURCE // which defines recv itself
#define _GNU_SOURCE
#include "connection.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifdef __GLIBC__
pthread_mutex_t intake_lock = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;
#else
pthread_mutex_t intake_lock = PTHREAD_MUTEX_INITIALIZER;
#endif

// By descriptor: a connection, or the meter of an I/O thread's epoll.
static struct slot {
	struct connection *connection;
	struct intake_meter *meter;
} *slots;
static int slot_count;

static __thread struct intake_meter *claiming;

static int real_epoll_ctl(int epoll, int op, int fd, struct epoll_event *event) {
	return syscall(SYS_epoll_ctl, epoll, op, fd, event);
}

struct connection *intake_find(int fd) { return fd >= 0 && fd < slot_count ? slots[fd].connection : NULL; }

// A hang-up is reported whatever is asked for, so it is then asked for only once.
static int update_event(struct connection *c) {
	struct epoll_event event = c->event;
	if (c->paused) {
		event.events = (event.events & ~EPOLLIN) | (c->hung_up ? EPOLLET : 0);
	}
	return real_epoll_ctl(c->epoll, EPOLL_CTL_MOD, c->fd, &event);
}

void intake_set_paused(struct connection *c, bool paused) {
	c->paused = paused;
	update_event(c);
}

static void drop(struct connection *c) {
	intake_forget(c);
	slots[c->fd].connection = NULL;
	free(c);
}

void intake_release(struct intake_meter *m) {
	for (int fd = 0; fd < slot_count; fd++) {
		if (slots[fd].meter == m) {
			slots[fd].meter = NULL;
		}
		if (slots[fd].connection && slots[fd].connection->meter == m) {
			drop(slots[fd].connection);
		}
	}
}

void intake_begin_claim(struct intake_meter *m) { claiming = m; }

int intake_end_claim(struct intake_meter *m) {
	int claimed = 0;
	claiming = NULL;
	pthread_mutex_lock(&intake_lock);
	for (int fd = 0; fd < slot_count; fd++) {
		claimed += slots[fd].meter == m;
	}
	pthread_mutex_unlock(&intake_lock);
	return claimed;
}

// With another libc, libzmq cannot tell which ipc connection a message came by.
#ifdef __GLIBC__

static bool make_slot(int fd) {
	if (fd >= slot_count) {
		int count = fd + fd / 2 + 64;
		struct slot *grown = realloc(slots, count * sizeof *slots);
		if (!grown) {
			return false;
		}
		memset(grown + slot_count, 0, (count - slot_count) * sizeof *slots);
		slots = grown;
		slot_count = count;
	}
	return true;
}

static void note_added(int epoll, int fd, const struct epoll_event *event) {
	if (claiming) {
		// fd is the new thread's mailbox. Were that a socket, it would be taken for a connection.
		struct stat mailbox;
		if (fstat(fd, &mailbox) == 0 && !S_ISSOCK(mailbox.st_mode) && make_slot(epoll)) {
			slots[epoll].meter = claiming;
		}
		return;
	}
	struct connection *c;
	if (epoll < slot_count && slots[epoll].meter && make_slot(fd) && (c = malloc(sizeof *c))) {
		*c = (struct connection){.meter = slots[epoll].meter, .fd = fd, .epoll = epoll, .event = *event};
		slots[fd].connection = c;
		intake_adopt(c);
	}
}

__attribute__((weak)) int epoll_ctl(int epoll, int op, int fd, struct epoll_event *event) {
	if (op == EPOLL_CTL_ADD) {
		int result = real_epoll_ctl(epoll, op, fd, event);
		if (result == 0) {
			pthread_mutex_lock(&intake_lock);
			note_added(epoll, fd, event);
			pthread_mutex_unlock(&intake_lock);
		}
		return result;
	}
	pthread_mutex_lock(&intake_lock);
	struct connection *c = intake_find(fd);
	if (c && c->epoll == epoll && op == EPOLL_CTL_DEL) {
		drop(c);
	} else if (c && c->epoll == epoll) {
		c->event = *event;
		if (c->paused) { // and so the loop may resume it at any moment
			int result = update_event(c);
			pthread_mutex_unlock(&intake_lock);
			return result;
		}
	}
	pthread_mutex_unlock(&intake_lock);
	return real_epoll_ctl(epoll, op, fd, event);
}

// Returns the error with which a read must fail, or 0.
static int refusal(struct connection *c) {
	if (c->cut) {
		return ECONNRESET;
	}
	if (c->paused && !c->hung_up && poll(&(struct pollfd){.fd = c->fd}, 1, 0) > 0) {
		c->hung_up = true;
		update_event(c);
	}
	return c->paused ? EAGAIN : 0;
}

__attribute__((weak)) ssize_t recv(int fd, void *buffer, size_t size, int flags) {
	pthread_mutex_lock(&intake_lock);
	struct connection *c = intake_find(fd);
	int error = c ? refusal(c) : 0;
	bool metered = c, peeking = c && c->zmtp.body < size && intake_must_peek(c);
	pthread_mutex_unlock(&intake_lock);
	if (error) {
		errno = error;
		return -1;
	}
	ssize_t n = recvfrom(fd, buffer, size, peeking ? flags | MSG_PEEK : flags, NULL, NULL);
	if (!metered || n <= 0) {
		return n;
	}

	pthread_mutex_lock(&intake_lock);
	if ((c = intake_find(fd))) { // unless its meter has closed meanwhile
		c->peeking = peeking;
		n = intake_charge(c, buffer, n);
		error = refusal(c);
	}
	pthread_mutex_unlock(&intake_lock);
	if (!error && peeking && recvfrom(fd, buffer, n, flags, NULL, NULL) != n) {
		error = ECONNRESET;
	}
	if (error) {
		errno = error;
		return -1;
	}
	return n;
}

#endif
