/* Each call, on a node by itself. Codes are numbers here, since they never change. */
#include "check.h"

static void codes(void)
{
    const long named[] = {ERR_VER, ERR_UNAVAILABLE, ERR_NOACCESS, ERR_NOTFOUND, ERR_SHM, ERR_LOCK,
                          ERR_WRONG_INPUT, ERR_OUTOFMEM, ERR_NOCONFIG, ERR_PARSE_CONF, ERR_INV,
                          ERR_SYS, ERR_INTERNAL, ERR_BUSY, ERR_OFFSET, ERR_ARG, RC_NRM, RC_NFD};
    const long numbers[] = {-1, -2, -3, -101, -102, -103, -104, -105, -106,
                            -107, -108, -109, -111, -112, -114, -115, 0, -101};
    EXPECT(0, memcmp(named, numbers, sizeof numbers));
    SAYS("no call has failed");
}

static void get_and_put(void)
{
    struct row row = row_of(1, 1, 100), got, untouched;
    memset(&got, 0x5a, sizeof got);
    untouched = got;
    EXPECT(-101, pfmTCacheGet("ROWS", &row.key, &got, sizeof got, 0));
    EXPECT(0, memcmp(&got, &untouched, sizeof got));
    EXPECT(0, pfmTCachePut("ROWS", &row, sizeof row, 0));
    EXPECT(-101, get("HELD", 1, 1));

    /* Every size of buffer gets what fits, and not a byte more. */
    for (size_t size = 0; size <= sizeof row; size++) {
        got = untouched;
        EXPECT(0, pfmTCacheGet("ROWS", &row.key, &got, size, 1));
        EXPECT(0, memcmp(&got, &row, size));
        EXPECT(0, memcmp((char *)&got + size, &untouched, sizeof got - size));
    }
    /* The key may lie anywhere in the buffer, or across either end of it. */
    for (size_t at = 0; at <= sizeof row + 8; at++) {
        char space[sizeof row + 16];
        memcpy(space + at, &row.key, sizeof row.key);
        EXPECT(0, pfmTCacheGet("ROWS", space + at, space + 8, sizeof row, 0));
        EXPECT(0, memcmp(space + 8, &row, sizeof row));
    }
    got = untouched;
    EXPECT(0, pfmTCachePut("ROWS", &row, sizeof row.key, 0));
    EXPECT(0, pfmTCacheGet("ROWS", &row.key, &got, sizeof got, 0));
    EXPECT(untouched.balance, got.balance);

    static char large[40000], back[sizeof large];
    for (size_t at = 0; at < sizeof large; at++)
        large[at] = (char)(at * 7);
    EXPECT(0, pfmTCachePut("ROWS", large, sizeof large, 0));
    EXPECT(0, pfmTCacheGet("ROWS", large, back, sizeof back, 0));
    EXPECT(0, memcmp(large, back, sizeof large));
    EXPECT(-105, pfmTCachePut("HELD", large, sizeof large, 0));
    SAYS("SIZE_MEM");
}

static void invalidating(void)
{
    struct key key = {2, 1};
    unsigned long size = sizeof key;
    EXPECT(0, put("ROWS", 2, 1));
    EXPECT(0, pfmTCacheInvalidate("ROWS", &key, size, 0));
    EXPECT(-101, (pfmTCacheInvalidate)("ROWS", &key, 0));
    EXPECT(-101, get("ROWS", 2, 1));
    EXPECT(0, put("ROWS", 2, 1));

    EXPECT(-101, invalidate("HELD", 2, 1));
    EXPECT(-101, get("HELD", 2, 1));
    EXPECT(-108, put("HELD", 2, 1));
    EXPECT(0, put("HELD", 2, 2));
    EXPECT(0, pfmTCacheInvalidateAll("HELD", 0));
    EXPECT(-101, get("HELD", 2, 2));
    EXPECT(0, put("HELD", 2, 2));
    EXPECT(0, get("ROWS", 2, 1));

    pfmTCacheReply *reply;
    EXPECT(0, pfmTCacheInvalidateAsync("ROWS", &key, &reply));
    EXPECT(-101, get("ROWS", 2, 1));
    EXPECT(0, pfmTCacheGetReply(reply, 0));
    EXPECT(0, pfmTCacheGetReply(reply, (unsigned long)-1));
    pfmTCacheFreeReply(reply);
    EXPECT(0, pfmTCacheInvalidateAsync("ROWS", &key, NULL));
}

static void get_all(void)
{
    char all[8 + 3 * (8 + 13) + 1];
    uint64_t number;
    EXPECT(0, pfmTCacheInvalidateAll("ROWS", 1));
    EXPECT(0, pfmTCacheGetAll("ROWS", all, sizeof all, 0));
    memcpy(&number, all, 8);
    EXPECT(0, number);
    for (int nth = 0; nth < 3; nth++) {
        struct row row = row_of(3, nth, 0);
        EXPECT(0, pfmTCachePut("ROWS", &row, 13, 0));
    }
    for (size_t size = 8; size < sizeof all; size++) {
        size_t fit = (size - 8) / 21;
        int seen = 0;
        memset(all, 0x5a, sizeof all);
        EXPECT(0, (size % 2 ? pfmTCacheGetAll : pfmTCacheGetAllItems)("ROWS", all, size, 0));
        memcpy(&number, all, 8);
        EXPECT((long)fit, number);
        for (size_t nth = 0; nth < fit; nth++) {
            struct key key;
            memcpy(&number, all + 8 + nth * 21, 8);
            memcpy(&key, all + 16 + nth * 21, sizeof key);
            CHECK(number == 13 && key.branch == 3);
            seen |= 1 << key.number;
        }
        EXPECT(0x5a, all[8 + fit * 21]);
        CHECK(fit < 3 || seen == 7);
    }
}

static void replace(void)
{
    struct row row = row_of(4, 1, 1), got;
    int64_t balance = 77;
    EXPECT(-101, pfmTCacheReplace("ROWS", &row, &balance, 8, 8, 0));
    EXPECT(0, put("ROWS", 4, 1));
    EXPECT(0, pfmTCacheReplace("ROWS", &row, &balance, 8, 8, 0));
    EXPECT(0, pfmTCacheReplace("ROWS", &row, "!", 63, 1, 1));
    EXPECT(-114, pfmTCacheReplace("ROWS", &row, "??", 63, 2, 0));
    EXPECT(-114, pfmTCacheReplace("ROWS", &row, "?", (unsigned long)-1, 1, 0));
    EXPECT(-114, pfmTCacheReplace("ROWS", &row, "?", 7, 1, 0));
    SAYS("key");
    EXPECT(0, pfmTCacheGet("ROWS", &row, &got, sizeof got, 0));
    CHECK(got.balance == 77 && got.owner[0] == 0 && got.owner[47] == '!');
    EXPECT(0, pfmTCacheReplace("ROWS", &row, &row, 0, sizeof row, 0));
    EXPECT(0, pfmTCacheGet("ROWS", &row, &got, sizeof got, 0));
    EXPECT(0, memcmp(&got, &row, sizeof row));
}

static void expiry_tags_and_prefixes(void)
{
    const char *tags[33] = {"gold", "seoul"};
    struct row row = row_of(5, 1, 0);
    EXPECT(0, pfmTCachePutWith("BRIEF", &row, sizeof row, PFMTCACHE_TTL_NEVER, NULL, 0, 0));
    row.key.number = 2;
    EXPECT(0, pfmTCachePutWith("BRIEF", &row, sizeof row, 600000, NULL, 0, 0));
    row.key.number = 3;
    EXPECT(0, pfmTCachePutWith("BRIEF", &row, sizeof row, PFMTCACHE_TTL_DEFAULT, NULL, 0, 0));
    EXPECT(0, pfmTCachePutWith("ROWS", &row, sizeof row, 20, NULL, 0, 0));
    EVENTUALLY(get("BRIEF", 5, 3) == -101 && get("ROWS", 5, 3) == -101);
    CHECK(get("BRIEF", 5, 1) == 0 && get("BRIEF", 5, 2) == 0);

    for (int count = 0; count <= 2; count++) {
        row = row_of(6, count, 0);
        EXPECT(0, pfmTCachePutWith("ROWS", &row, sizeof row, 0, tags, count, 0));
    }
    EXPECT(0, pfmTCacheInvalidateTag("ROWS", "seoul", 0));
    CHECK(get("ROWS", 6, 1) == 0 && get("ROWS", 6, 2) == -101);
    EXPECT(0, pfmTCacheInvalidateTag("ROWS", "gold", PFMTCACHE_NOWAIT));
    CHECK(get("ROWS", 6, 0) == 0 && get("ROWS", 6, 1) == -101);
    EXPECT(0, pfmTCacheInvalidatePrefix("ROWS", &row.key.branch, sizeof row.key.branch, 0));
    CHECK(get("ROWS", 6, 0) == -101 && get("ROWS", 4, 1) == 0);

    EXPECT(-115, pfmTCachePutWith("ROWS", &row, sizeof row, -2, NULL, 0, 0));
    EXPECT(-115, pfmTCachePutWith("ROWS", &row, sizeof row, 0, NULL, 1, 0));
    EXPECT(-115, pfmTCachePutWith("ROWS", &row, sizeof row, 0, tags, 3, 0));
    EXPECT(-115, pfmTCachePutWith("ROWS", &row, sizeof row, 0, tags, 33, 0));
    SAYS("32 tags");
    EXPECT(-115, pfmTCacheInvalidatePrefix("ROWS", &row, 0, 0));
    EXPECT(-115, pfmTCacheInvalidatePrefix("ROWS", &row, 9, 0));
    EXPECT(-115, pfmTCacheInvalidateTag("ROWS", "gold", 4));
}

static long item(const char *cache, int32_t branch, int32_t number)
{
    struct row row = row_of(branch, number, -1);
    long code = pfmTCacheItem(cache, &row, &row, sizeof row, 0);
    CHECK(row.key.branch == branch && row.key.number == number);
    return code ? code : (long)row.balance;
}

static void items(void)
{
    EXPECT(1, item("ROWS", PLAIN, 1));
    EXPECT(1, item("ROWS", PLAIN, 1));
    EXPECT(1403, item("ROWS", FAILING, 2));
    SAYS("returned 1403");
    EXPECT(-101, get("ROWS", FAILING, 2));
    EXPECT(2003, item("ROWS", OVERTAKEN, 3));
    EXPECT(-101, get("ROWS", OVERTAKEN, 3));
    EXPECT(-101, invalidate("HELD", PLAIN, 4));
    EXPECT(3004, item("HELD", PLAIN, 4));
    EXPECT(-101, get("HELD", PLAIN, 4));

    EXPECT(4005, item("ROWS", NESTED, 5));
    EXPECT(0, get("ROWS", NESTED, 5));
    EXPECT(0, pfmTCacheInvalidateTag("ROWS", "nested", 0));
    CHECK(get("ROWS", NESTED, 5) == -101 && get("ROWS", PLAIN, 5) == 0);
    EXPECT(-104, pfmTCacheItemTag("outside"));

    struct key key = {PLAIN, 6};
    char *small = (char *)malloc(3);
    EXPECT(0, pfmTCacheItem("ROWS", &key, small, 3, 0));
    EXPECT(0, memcmp(small, &key, 3));
    free(small);
    EXPECT(6006, item("ROWS", PLAIN, 6));

    EXPECT(-104, item("BRIEF", PLAIN, 1));
    SAYS("CALLBACK_NAME");
    EXPECT(-109, item("LOST", PLAIN, 1));
    SAYS("libnoSuchLoader.so");
}

static void bad_input(void)
{
    struct row row = row_of(7, 1, 0);
    pfmTCacheReply *reply = (pfmTCacheReply *)&row;
    const char *names[] = {NULL, "ROW", "", "\xff"};
    for (int nth = 0; nth < 4; nth++) {
        const char *name = names[nth];
        long code = name ? -104 : -115;
        EXPECT(code, pfmTCacheGet(name, &row, &row, sizeof row, 0));
        EXPECT(code, pfmTCacheGetAll(name, &row, sizeof row, 0));
        EXPECT(code, pfmTCachePut(name, &row, sizeof row, 0));
        EXPECT(code, pfmTCachePutWith(name, &row, sizeof row, 0, NULL, 0, 0));
        EXPECT(code, pfmTCacheItem(name, &row, &row, sizeof row, 0));
        EXPECT(code, pfmTCacheReplace(name, &row, &row, 8, 1, 0));
        EXPECT(code, pfmTCacheInvalidate(name, &row, 0));
        EXPECT(code, pfmTCacheInvalidateAll(name, 0));
        EXPECT(code, pfmTCacheInvalidateTag(name, "tag", 0));
        EXPECT(code, pfmTCacheInvalidatePrefix(name, &row, 1, 0));
        EXPECT(code, pfmTCacheInvalidateAsync(name, &row, &reply));
        CHECK(reply == NULL);
    }
    EXPECT(-104, pfmTCachePut("ROWS", &row, 7, 0));
    SAYS("SIZE_KEY");
    EXPECT(-115, pfmTCacheGet("ROWS", NULL, &row, sizeof row, 0));
    SAYS("`key` is NULL");
    EXPECT(-115, pfmTCacheGet("ROWS", &row, NULL, sizeof row, 0));
    EXPECT(-115, pfmTCacheGet("ROWS", &row, &row, (unsigned long)-1, 0));
    EXPECT(-115, pfmTCacheGetAll("ROWS", NULL, 8, 0));
    EXPECT(-115, pfmTCacheGetAll("ROWS", &row, 7, 0));
    EXPECT(-115, pfmTCachePut("ROWS", NULL, 8, 0));
    EXPECT(-115, pfmTCachePut("ROWS", &row, (unsigned long)-1, 0));
    EXPECT(-115, pfmTCacheItem("ROWS", NULL, &row, sizeof row, 0));
    EXPECT(-115, pfmTCacheItem("ROWS", &row, NULL, sizeof row, 0));
    EXPECT(-115, pfmTCacheItemTag(NULL));
    EXPECT(-115, pfmTCacheReplace("ROWS", NULL, &row, 8, 1, 0));
    EXPECT(-115, pfmTCacheReplace("ROWS", &row, NULL, 8, 1, 0));
    EXPECT(-115, pfmTCacheInvalidate("ROWS", NULL, 0));
    EXPECT(-115, pfmTCacheInvalidateTag("ROWS", NULL, 0));
    EXPECT(-115, pfmTCacheInvalidatePrefix("ROWS", NULL, 1, 0));
    EXPECT(-115, pfmTCacheInvalidateAsync("ROWS", NULL, NULL));
    EXPECT(-115, pfmTCacheGetReply(NULL, 0));
    pfmTCacheFreeReply(NULL);
}

/* The lines that count this process's threads and list the signals that it catches or ignores. */
static void footprint(char text[256])
{
    char line[256];
    FILE *status = fopen("/proc/self/status", "r");
    text[0] = 0;
    while (fgets(line, sizeof line, status))
        if (!strncmp(line, "Threads", 7) || !strncmp(line, "SigCgt", 6) || !strncmp(line, "SigIgn", 6))
            strcat(text, line);
    fclose(status);
    CHECK(strstr(text, "Threads:\t1\n") != NULL);
}

int main(void)
{
    char before[256], after[256];
    footprint(before);
    codes();
    get_and_put();
    invalidating();
    get_all();
    replace();
    expiry_tags_and_prefixes();
    items();
    bad_input();
    footprint(after);
    EXPECT(0, strcmp(before, after));
    return 0;
}
