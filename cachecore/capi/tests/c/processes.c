/* Threads that use the library from its first call on, while the main thread forks. */
#include <pthread.h>
#include <stdatomic.h>
#include <sys/wait.h>

#include "check.h"

enum { THREADS = 4, KEYS = 16, FORKS = 100 };

/* The database: each row is a number that only grows, and is `announced` once invalidated. */
static atomic_long committed[KEYS], announced[KEYS];
static atomic_int stop;

static void read_through(int number)
{
    long oldest = announced[number];
    struct row row = row_of(1, number, 0);
    long code = pfmTCacheGet("ROWS", &row, &row, sizeof row, 0);
    CHECK(row.key.number == number);
    if (code == 0) {
        CHECK(row.balance >= oldest);
        for (size_t at = 0; at < sizeof row.owner; at++)
            CHECK(row.owner[at] == (char)row.balance);
        return;
    }
    EXPECT(ERR_NOTFOUND, code);
    CHECK(row.balance == 0 && row.owner[47] == 0);
    row.balance = committed[number];
    memset(row.owner, (char)row.balance, sizeof row.owner);
    sched_yield();
    code = pfmTCachePut("ROWS", &row, sizeof row, 1);
    CHECK(code == 0 || code == ERR_INV);
}

static void *work(void *argument)
{
    int me = (int)(intptr_t)argument;
    for (int round = 0; round < 2000 || !stop; round++) {
        read_through(round % KEYS);
        if (round % 3 == 0) {
            int own = me + THREADS * (round % (KEYS / THREADS));
            long version = ++committed[own], code = invalidate("ROWS", 1, own);
            CHECK(code == 0 || code == ERR_NOTFOUND);
            announced[own] = version;
        }
    }
    return NULL;
}

static void *cancelled(void *finished)
{
    struct row row = row_of(OVERTAKEN, 1, 0);
    pthread_cancel(pthread_self());
    EXPECT(0, pfmTCacheItem("ROWS", &row, &row, sizeof row, 0));
    *(int *)finished = 1;
    pthread_testcancel();
    return NULL;
}

int main(void)
{
    pthread_t threads[THREADS];
    for (intptr_t nth = 0; nth < THREADS; nth++)
        EXPECT(0, pthread_create(&threads[nth], NULL, work, (void *)nth));
    for (int nth = 0; nth < FORKS; nth++) {
        int status;
        pid_t child = fork();
        if (child == 0) {
            alarm(60);
            EXPECT(ERR_NOTFOUND, get("ROWS", 2, nth));
            EXPECT(0, put("ROWS", 2, nth));
            EXPECT(0, invalidate("ROWS", 2, nth));
            _exit(0);
        }
        EXPECT(child, waitpid(child, &status, 0));
        EXPECT(0, status);
    }
    stop = 1;
    for (int nth = 0; nth < THREADS; nth++)
        EXPECT(0, pthread_join(threads[nth], NULL));
    SAYS("no call has failed");

    /* A cancellation waits until the call has returned. */
    int finished = 0;
    void *result;
    EXPECT(0, pthread_create(&threads[0], NULL, cancelled, &finished));
    EXPECT(0, pthread_join(threads[0], &result));
    CHECK(finished && result == PTHREAD_CANCELED);
    return 0;
}
