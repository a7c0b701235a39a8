// Preloaded into the daemon, so that a worker can fail without any hook in the product. Every worker reads the
// clock at each turn: after SIGUSR1 that fails, which makes Rust panic, and after SIGUSR2 it never returns.
//
// With STALLED_THREAD set, SIGUSR2 stalls the thread of that name instead, as it reads the clock or polls.
//
// The main thread is held meanwhile, until SIGCONT, so that a test can tell failing open from exiting.

#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static atomic_int fault, is_released;

static void take_signal(int number)
{
	if (number == SIGCONT)
		is_released = 1;
	else
		fault = number;
}

__attribute__((constructor)) static void catch_signals(void)
{
	signal(SIGUSR1, take_signal);
	signal(SIGUSR2, take_signal);
	signal(SIGCONT, take_signal);
}

static int is_victim(void)
{
	const char *victim = getenv("STALLED_THREAD");
	char thread[16] = "";
	return prctl(PR_GET_NAME, thread) == 0 && strcmp(thread, victim ? victim : "worker 0") == 0;
}

int poll(struct pollfd *fds, nfds_t count, int millis)
{
	struct timespec timeout = { millis / 1000, millis % 1000 * 1000000L };
	while (fault == SIGUSR2 && is_victim())
		pause();
	return ppoll(fds, count, millis < 0 ? NULL : &timeout, NULL);
}

int clock_gettime(clockid_t clock, struct timespec *time)
{
	if (fault && is_victim()) {
		while (fault == SIGUSR2)
			pause();
		errno = EINVAL;
		return -1;
	}
	while (fault && !is_released && !getenv("STALLED_THREAD") && gettid() == getpid())
		usleep(10000);
	return syscall(SYS_clock_gettime, clock, time);
}
