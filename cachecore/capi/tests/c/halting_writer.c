/* Stops itself in the middle of a put to ROWS, with the slot claimed. It finishes if it is continued. */
#include <signal.h>
#include <sys/mman.h>

#include "check.h"

static char *second_page;
static size_t page;

static void halt(int number)
{
    (void)number;
    CHECK(write(STDOUT_FILENO, "halted\n", 7) == 7);
    raise(SIGSTOP);
    mprotect(second_page, page, PROT_READ);
}

int main(void)
{
    page = (size_t)sysconf(_SC_PAGESIZE);
    char *pages = mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    second_page = pages + page;
    memcpy(second_page - 32, "halting", 8);
    EXPECT(0, mprotect(second_page, page, PROT_NONE));
    signal(SIGSEGV, halt);
    EXPECT(0, pfmTCachePut("ROWS", second_page - 32, 64, 0));
    return 0;
}
