/* Plain get, load, put code, overtaken by an invalidation. ROWS has INV_TIMEOUT=0. */
#include <sys/wait.h>

#include "check.h"

static void join(pid_t child)
{
    int status;
    EXPECT(child, waitpid(child, &status, 0));
    EXPECT(0, status);
}

static void invalidate_elsewhere(int32_t branch, int32_t number)
{
    pid_t child = fork();
    if (child == 0)
        _exit(invalidate("ROWS", branch, number) != ERR_NOTFOUND);
    join(child);
}

static void tickets(void)
{
    EXPECT(ERR_NOTFOUND, get("ROWS", 1, 1));
    EXPECT(ERR_NOTFOUND, get("ROWS", 1, 2));
    invalidate_elsewhere(1, 1);
    EXPECT(0, put("ROWS", 1, 2));
    EXPECT(0, put("BRIEF", 1, 1));
    /* A refused put keeps the ticket, a new miss replaces it, and a stored put spends it. */
    EXPECT(ERR_INV, put("ROWS", 1, 1));
    SAYS("stale");
    EXPECT(ERR_INV, put("ROWS", 1, 1));
    EXPECT(ERR_NOTFOUND, get("ROWS", 1, 1));
    EXPECT(0, put("ROWS", 1, 1));
    EXPECT(0, invalidate("ROWS", 1, 1));
    EXPECT(0, put("ROWS", 1, 1));
}

static void groups(void)
{
    const char *tag = "gold";
    struct row row = row_of(2, 1, 0);
    EXPECT(ERR_NOTFOUND, get("ROWS", 2, 1));
    EXPECT(0, pfmTCacheInvalidateTag("ROWS", tag, 0));
    EXPECT(ERR_INV, pfmTCachePutWith("ROWS", &row, sizeof row, 0, &tag, 1, 0));
    EXPECT(ERR_NOTFOUND, get("ROWS", 2, 1));
    EXPECT(0, pfmTCacheInvalidatePrefix("ROWS", &row, 4, 0));
    EXPECT(ERR_INV, put("ROWS", 2, 1));
    EXPECT(ERR_NOTFOUND, get("ROWS", 2, 1));
    EXPECT(0, pfmTCacheInvalidateAll("ROWS", 0));
    EXPECT(ERR_INV, put("ROWS", 2, 1));
}

static void a_fork_between_get_and_put(void)
{
    EXPECT(ERR_NOTFOUND, get("ROWS", 3, 1));
    EXPECT(ERR_NOTFOUND, get("ROWS", 3, 2));
    invalidate_elsewhere(3, 1);
    pid_t child = fork();
    if (child == 0)
        _exit(put("ROWS", 3, 1) != ERR_INV || put("ROWS", 3, 2) != 0);
    join(child);
    EXPECT(ERR_INV, put("ROWS", 3, 1));
    EXPECT(0, get("ROWS", 3, 2));
}

static void a_put_after_a_failed_loader(void)
{
    struct row row = row_of(FAILING, 1, 0);
    EXPECT(1403, pfmTCacheItem("ROWS", &row, &row, sizeof row, 0));
    invalidate_elsewhere(FAILING, 1);
    EXPECT(ERR_INV, put("ROWS", FAILING, 1));
}

static void more_misses_than_a_thread_remembers(void)
{
    for (int number = 0; number < 1500; number++)
        EXPECT(ERR_NOTFOUND, get("ROWS", 4, number));
    for (int number = 0; number < 1500; number += 100)
        EXPECT(ERR_NOTFOUND, invalidate("ROWS", 4, number));
    int stored = 0;
    for (int number = 0; number < 1500; number++) {
        long code = put("ROWS", 4, number);
        CHECK(code == ERR_INV || (code == 0 && number % 100 != 0));
        stored += code == 0;
    }
    /* A key may share its tombstone with another. */
    CHECK(stored > 1450);
    EXPECT(0, pfmTCacheInvalidateAll("ROWS", 0));
    EXPECT(0, put("ROWS", 5, 1));
    EXPECT(ERR_NOTFOUND, get("ROWS", 4, 0));
    EXPECT(0, put("ROWS", 4, 0));
}

/* It runs after the thread's memory of misses is gone. */
static void at_exit(void)
{
    EXPECT(0, get("ROWS", 3, 2));
    EXPECT(ERR_NOTFOUND, get("ROWS", 6, 1));
    EXPECT(ERR_NOTFOUND, invalidate("ROWS", 6, 1));
    EXPECT(ERR_INV, put("ROWS", 6, 1));
    CHECK(pfmTCacheLastError() != NULL);
}

int main(void)
{
    atexit(at_exit);
    more_misses_than_a_thread_remembers();
    tickets();
    groups();
    a_fork_between_get_and_put();
    a_put_after_a_failed_loader();
    return 0;
}
