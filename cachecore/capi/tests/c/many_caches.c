/* One key in each of argv[1] caches, whose names pass through one buffer. */
#include "check.h"

int main(int argc, char **argv)
{
    char name[64];
    EXPECT(2, argc);
    for (int pass = 0; pass < 2; pass++) {
        for (int32_t nth = 0; nth < atoi(argv[1]); nth++) {
            int32_t record[2] = {7, pass ? -1 : nth};
            snprintf(name, sizeof name, "ACCOUNTS_%03d_BY_NUMBER", nth);
            EXPECT(0, pass ? pfmTCacheGet(name, record, record, 8, 0) : pfmTCachePut(name, record, 8, 0));
            EXPECT(nth, record[1]);
        }
    }
    return 0;
}
