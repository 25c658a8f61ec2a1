package main

/*
#define _GNU_SOURCE
#include <malloc.h>
#include <pthread.h>
#include <sys/resource.h>

static int is_capped(int resource) {
	struct rlimit limit;
	return getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
}

// glibc reserves 8 MiB of stack and a 64 MiB arena for each thread, which count
// against a cap although they are not used. This runs before Go starts any.
__attribute__((constructor)) static void shrink_threads(void) {
#ifdef __GLIBC__
	pthread_attr_t attr;
	if (!is_capped(RLIMIT_AS) && !is_capped(RLIMIT_DATA)) {
		return;
	}
	mallopt(M_ARENA_MAX, 1);
	// Left to itself the threshold rises, and freed frames stay in the heap.
	mallopt(M_MMAP_THRESHOLD, 128 << 10);
	if (pthread_attr_init(&attr) == 0) {
		if (pthread_attr_setstacksize(&attr, 1 << 20) == 0) {
			pthread_setattr_default_np(&attr);
		}
		pthread_attr_destroy(&attr);
	}
#endif
}
*/
import "C"

import (
	"fmt"
	"os"
	"runtime/debug"

	"golang.org/x/sys/unix"
)

// The Go runtime knows nothing of ulimit -v and -d, and dies on reaching them
// however much of its heap is garbage. It gets a third of what they leave; the
// rest is for libzmq, the data file's mapping, and the heap's own gaps.
func init() {
	statm, err := os.ReadFile("/proc/self/statm")
	if err != nil {
		return
	}
	var addresses, data, other uint64
	if _, err := fmt.Sscan(string(statm), &addresses, &other, &other, &other, &other, &data); err != nil {
		return
	}
	const least = 64 << 20
	for resource, pages := range map[int]uint64{unix.RLIMIT_AS: addresses, unix.RLIMIT_DATA: data} {
		var limit unix.Rlimit
		if unix.Getrlimit(resource, &limit) != nil || limit.Cur == unix.RLIM_INFINITY {
			continue
		}
		left := limit.Cur - min(limit.Cur, pages*uint64(os.Getpagesize()))
		debug.SetMemoryLimit(min(debug.SetMemoryLimit(-1), max(int64(left/3), least)))
	}
}
