// Puts the wall clock of a process that loads it with LD_PRELOAD wrong by KEYROLL_CLOCK_ERROR seconds.
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    if (!result && clock == CLOCK_REALTIME) time->tv_sec += atol(getenv("KEYROLL_CLOCK_ERROR"));
    return result;
}
