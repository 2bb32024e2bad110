/* Reads a row through the cache, changes it, and reads it again. */
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include <pfmTCache.h>

/* A record begins with its key. */
struct account {
    char number[16];
    int64_t balance;
};

/* It stands for the database. */
static int64_t stored_balance = 100;

static void show(const char *number)
{
    struct account account;
    const char *source = "cache";

    memcpy(account.number, number, sizeof account.number);
    if (pfmTCacheGet("ACCOUNT", account.number, &account, sizeof account, 0) != RC_NRM) {
        source = "database";
        account.balance = stored_balance;
        /* This is refused if the row was invalidated since the get, which is as it should be. */
        pfmTCachePut("ACCOUNT", &account, sizeof account, 0);
    }
    printf("from the %s: %lld\n", source, (long long)account.balance);
}

int main(void)
{
    const char *number = "1234567890123456";
    long code;

    show(number);
    show(number);

    /* Commit first, then invalidate. */
    stored_balance = 250;
    code = pfmTCacheInvalidate("ACCOUNT", number, 0);
    if (code != RC_NRM && code != RC_NFD) {
        fprintf(stderr, "error: %s\n", pfmTCacheLastError());
        return 1;
    }
    show(number);
    return 0;
}
