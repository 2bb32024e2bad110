/* What the test programs share. They are valid as C and as C++. */
#ifndef CHECK_H
#define CHECK_H

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include <pfmTCache.h>

struct key {
    int32_t branch;
    int32_t number;
};

struct row {
    struct key key;
    int64_t balance;
    char owner[48];
};

#define EXPECT(wanted, call) expect((wanted), (long)(call), #call, __FILE__, __LINE__)
#define CHECK(condition) EXPECT(1, (condition) != 0)
#define SAYS(words) CHECK(strstr(pfmTCacheLastError(), words) != NULL)
#define EVENTUALLY(condition) \
    for (time_t deadline = time(NULL) + 60; !(condition); usleep(2000)) CHECK(time(NULL) < deadline)

static inline void expect(long wanted, long got, const char *call, const char *file, int line)
{
    if (got != wanted) {
        fprintf(stderr, "%s:%d: %s gave %ld, not %ld; last error: %s\n", file, line, call, got,
                wanted, pfmTCacheLastError());
        _exit(1);
    }
}

/* Has the test change something outside this program, and waits until it has. */
static inline void ask(const char *request)
{
    puts(request);
    fflush(stdout);
    EXPECT('\n', getchar());
}

static inline struct row row_of(int32_t branch, int32_t number, int64_t balance)
{
    struct row row;
    memset(&row, 0, sizeof row);
    row.key.branch = branch;
    row.key.number = number;
    row.balance = balance;
    return row;
}

static inline long get(const char *cache, int32_t branch, int32_t number)
{
    struct row row = row_of(branch, number, 0);
    return pfmTCacheGet(cache, &row, &row, sizeof row, 0);
}

static inline long put(const char *cache, int32_t branch, int32_t number)
{
    struct row row = row_of(branch, number, number);
    return pfmTCachePut(cache, &row, sizeof row, 1);
}

static inline long invalidate(const char *cache, int32_t branch, int32_t number)
{
    struct key key = {branch, number};
    return pfmTCacheInvalidate(cache, &key, 0);
}

/* The key's branch tells the loader what to do. */
enum { PLAIN = 900, FAILING, OVERTAKEN, NESTED, GATED };

#endif
