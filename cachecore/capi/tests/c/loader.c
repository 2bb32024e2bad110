/* The loader of CALLBACK_NAME=loadRow. A row's balance is its number, plus 1000 for each earlier load. */
#include <fcntl.h>

#include "check.h"

long loadRow(void *key, void *record)
{
    static int64_t loads;
    struct key *wanted = key;
    struct row *row = record, blank = row_of(wanted->branch, wanted->number, 0), other;
    EXPECT(0, memcmp(row, &blank, sizeof blank));
    row->balance = wanted->number + 1000 * loads++;

    switch (wanted->branch) {
    case FAILING:
        return 1403;
    case OVERTAKEN:
        EXPECT(ERR_NOTFOUND, invalidate("ROWS", OVERTAKEN, wanted->number));
        break;
    case NESTED:
        other = row_of(PLAIN, wanted->number, 0);
        EXPECT(0, pfmTCacheItem("ROWS", &other, &other, sizeof other, 0));
        return pfmTCacheItemTag("nested");
    case GATED: {
        int log = open("loaders", O_WRONLY | O_CREAT | O_APPEND, 0600);
        CHECK(dprintf(log, "%d\n", (int)getpid()) > 0);
        close(log);
        EVENTUALLY(access("gate", F_OK) == 0);
    }
    }
    return 0;
}
