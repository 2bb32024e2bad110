/* A node with AGENT_SVC, whose one cousin answers when the test says so. */
#include "check.h"

int main(void)
{
    struct key key = {1, 1};
    pfmTCacheReply *reply;

    /* With no agent, being unconfirmed outranks not being found. */
    EXPECT(0, put("ROWS", 1, 1));
    EXPECT(-109, invalidate("ROWS", 1, 1));
    SAYS("agent");
    EXPECT(-101, get("ROWS", 1, 1));
    EXPECT(-109, invalidate("ROWS", 1, 1));
    EXPECT(-109, pfmTCacheInvalidateAll("ROWS", 0));
    EXPECT(-109, pfmTCacheInvalidateTag("ROWS", "gold", 0));
    EXPECT(-109, pfmTCacheInvalidatePrefix("ROWS", &key, 4, 1));
    EXPECT(0, pfmTCacheInvalidateTag("ROWS", "gold", PFMTCACHE_NOWAIT));
    EXPECT(0, pfmTCacheInvalidatePrefix("ROWS", &key, 4, PFMTCACHE_NOWAIT));

    ask("agent");
    EXPECT(-109, invalidate("ROWS", 1, 1));
    SAYS("not confirmed by far");
    EXPECT(0, pfmTCacheInvalidateAsync("ROWS", &key, &reply));
    EVENTUALLY((ask("pulse"), pfmTCacheGetReply(reply, 10) == -112));
    SAYS("so far, not confirmed by far");
    ask("unreachable");
    EXPECT(-109, pfmTCacheGetReply(reply, 3600000));
    ask("confirm");
    EXPECT(0, pfmTCacheGetReply(reply, 0));
    pfmTCacheFreeReply(reply);

    ask("read only");
    EXPECT(-3, invalidate("ROWS", 1, 1));
    SAYS("READ_ONLY");
    return 0;
}
