/* one_call get|put|invalidate|async|tag|prefix NUMBER: prints the code of that call for a 16-byte struct key. */
#include "check.h"

struct account {
    struct {
        char branch[6];
        int64_t number;
    } key;
    int64_t balance;
};

int main(int argc, char **argv)
{
    const char *call = argv[1], *tag = argv[argc - 1];
    struct account account;
    pfmTCacheReply *reply;
    long code;
    EXPECT(3, argc);
    memset(&account, 0, sizeof account);
    strcpy(account.key.branch, "SEOUL");
    account.key.number = atoi(argv[2]);

    if (!strcmp(call, "get"))
        code = pfmTCacheGet("ROWS", &account.key, &account, sizeof account, 0);
    else if (!strcmp(call, "put"))
        code = pfmTCachePutWith("ROWS", &account, sizeof account, 0, &tag, 1, 0);
    else if (!strcmp(call, "invalidate"))
        code = pfmTCacheInvalidate("ROWS", &account.key, 0);
    else if (!strcmp(call, "tag"))
        code = pfmTCacheInvalidateTag("ROWS", tag, 0);
    else if (!strcmp(call, "prefix"))
        code = pfmTCacheInvalidatePrefix("ROWS", &account.key, sizeof account.key.branch, 0);
    else {
        EXPECT(0, pfmTCacheInvalidateAsync("ROWS", &account.key, &reply));
        code = pfmTCacheGetReply(reply, 60000);
        pfmTCacheFreeReply(reply);
    }
    printf("%ld\n", code);
    if (code == ERR_SYS)
        puts(pfmTCacheLastError());
    return 0;
}
