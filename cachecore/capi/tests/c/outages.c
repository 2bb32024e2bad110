/* One process lives through everything that can be wrong with its file and its segment. */
#include <sys/shm.h>

#include "check.h"

static void reads_and_puts_give(long code, int32_t number)
{
    struct row row = row_of(1, number, 0);
    EXPECT(code, pfmTCacheGetAll("ROWS", &row, sizeof row, 0));
    row = row_of(1, number, 0);
    EXPECT(code, pfmTCacheItem("ROWS", &row, &row, sizeof row, 0));
    EXPECT(code, pfmTCacheReplace("ROWS", &row, "x", 8, 1, 0));
    EXPECT(code, put("ROWS", 1, number));
    EXPECT(code, get("ROWS", 1, number));
}

/* What was loaded during an outage may have been invalidated unseen. */
static void recovers_without(int32_t number)
{
    EXPECT(ERR_INV, put("ROWS", 1, number));
    EXPECT(ERR_NOTFOUND, get("ROWS", 1, number));
    EXPECT(0, put("ROWS", 1, number));
}

static void bad_files(void)
{
    unsetenv("TCACHECONF");
    EXPECT(-106, get("HELD", 1, 1));
    SAYS("TCACHECONF");
    setenv("TCACHECONF", "absent.cfg", 1);
    EXPECT(-106, invalidate("HELD", 1, 1));
    SAYS("absent.cfg");
    FILE *wrong = fopen("wrong.cfg", "w");
    fputs("SHMKEY=banana\n", wrong);
    fclose(wrong);
    setenv("TCACHECONF", "wrong.cfg", 1);
    EXPECT(-107, put("HELD", 1, 1));
    SAYS("wrong.cfg:1");
    setenv("TCACHECONF", "pfmtcache.cfg", 1);
}

static key_t segment_key(void)
{
    int key;
    FILE *file = fopen("pfmtcache.cfg", "r");
    EXPECT(1, fscanf(file, "SHMKEY=%d", &key));
    fclose(file);
    return key;
}

static void other_segments(void)
{
    int id = shmget(segment_key(), 4096, IPC_CREAT | IPC_EXCL | 0600);
    CHECK(id >= 0);
    long code = get("ROWS", 1, 2);
    EXPECT(0, shmctl(id, IPC_RMID, NULL));
    EXPECT(-1, code);
    SAYS("not made by tcmesh");

    /* In every layout the second word is the version, and the third is 0 until it is published. */
    ask("create");
    uint64_t *header = (uint64_t *)shmat(shmget(segment_key(), 0, 0), NULL, 0);
    header[1] += 1;
    reads_and_puts_give(-1, 2);
    header[1] -= 1;
    uint64_t state = header[2];
    header[2] = 0;
    reads_and_puts_give(-2, 2);
    header[2] = state;
    shmdt(header);
}

int main(void)
{
    bad_files();
    reads_and_puts_give(-102, 1);
    EXPECT(-102, invalidate("ROWS", 1, 1));
    SAYS("no segment");
    other_segments();
    recovers_without(1);
    recovers_without(2);
    EXPECT(0, put("ROWS", 2, 1));
    /* Without a file the key's length was unknown, so the doubt falls on every key of that cache. */
    EXPECT(ERR_INV, put("HELD", 1, 1));
    EXPECT(ERR_NOTFOUND, get("HELD", 1, 1));
    EXPECT(0, put("HELD", 1, 1));

    ask("off");
    reads_and_puts_give(-3, 3);
    EXPECT(0, invalidate("ROWS", 1, 1));
    ask("on");
    CHECK(get("ROWS", 1, 1) == ERR_NOTFOUND && get("ROWS", 1, 2) == 0);
    recovers_without(3);

    EXPECT(ERR_NOTFOUND, get("ROWS", 1, 4));
    ask("delete");
    reads_and_puts_give(-102, 5);
    ask("create");
    EXPECT(ERR_NOTFOUND, get("ROWS", 1, 2));
    recovers_without(4);
    recovers_without(5);
    return 0;
}
