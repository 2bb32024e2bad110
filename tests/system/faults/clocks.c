/* Preloaded into a process, this shifts its clocks by the two numbers in the file
 * that TEST_CLOCKS names: seconds that the wall clock has stepped, and seconds asleep. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static const volatile long *shifts;

__attribute__((constructor)) static void map_shifts(void)
{
    int file = open(getenv("TEST_CLOCKS"), O_RDONLY);
    shifts = mmap(NULL, 2 * sizeof *shifts, PROT_READ, MAP_SHARED, file, 0);
    close(file);
}

int clock_gettime(clockid_t clock, struct timespec *time)
{
    int result = syscall(SYS_clock_gettime, clock, time);
    if (shifts && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE))
        time->tv_sec += shifts[0] + shifts[1];
    if (shifts && clock == CLOCK_BOOTTIME)
        time->tv_sec += shifts[1];
    return result;
}
