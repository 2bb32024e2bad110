/*
 * libpfmTCache: rows cached in this host's shared memory, and invalidated on
 * every node. It has the interface of Tmax TCache. Link with -lpfmTCache.
 *
 * - The library attaches by itself to the segment of the cache file that
 *   TCACHECONF names. Every call works from any thread and after a fork, but
 *   not from a signal handler.
 * - 0 is success. pfmTCacheLastError explains any other result.
 * - `cacheName` and tags are C strings. `key` points to exactly SIZE_KEY bytes,
 *   all of which count, so zero a struct before filling it. A record begins
 *   with its key. No pointer may be NULL unless its call says so.
 * - `flags`: when others are writing the same record, a put or a replacement
 *   returns ERR_BUSY with 0, and tries for about a second with 1. Reads and
 *   invalidations never wait for a writer.
 *
 * This file is generated from the library's source by cbindgen.
 */
#ifndef PFMTCACHE_H
#define PFMTCACHE_H

#ifdef __cplusplus
extern "C" {
#endif

/* Success. */
#ifndef RC_NRM
#define RC_NRM 0
#endif

/* The same as ERR_NOTFOUND. */
#ifndef RC_NFD
#define RC_NFD (-101)
#endif

/**
 * The segment's layout is not this library's.
 */
#define ERR_VER -1

/**
 * The segment is being created or removed.
 */
#define ERR_UNAVAILABLE -2

/**
 * Reads and puts are switched off; or an invalidation on a READ_ONLY node.
 */
#define ERR_NOACCESS -3

/**
 * There is no such record.
 */
#define ERR_NOTFOUND -101

/**
 * The segment is missing or cannot be attached.
 */
#define ERR_SHM -102

/**
 * A lock failed. This library has no locks, and never returns it.
 */
#define ERR_LOCK -103

/**
 * An unknown cache, a record shorter than SIZE_KEY, or no CALLBACK_NAME.
 */
#define ERR_WRONG_INPUT -104

/**
 * No room can be made for the record.
 */
#define ERR_OUTOFMEM -105

/**
 * TCACHECONF is unset, or its file is unreadable.
 */
#define ERR_NOCONFIG -106

/**
 * The cache file is wrong.
 */
#define ERR_PARSE_CONF -107

/**
 * The put was refused, because the record may be stale.
 */
#define ERR_INV -108

/**
 * An invalidation that some node has not confirmed, or a system error.
 */
#define ERR_SYS -109

/**
 * A fault in this library.
 */
#define ERR_INTERNAL -111

/**
 * Others are writing the same record, or a reply has not come yet.
 */
#define ERR_BUSY -112

/**
 * A replacement would pass the record's end, or change its key.
 */
#define ERR_OFFSET -114

/**
 * A null pointer or an impossible size.
 */
#define ERR_ARG -115

/**
 * As `flags` of the two calls below: return 0 once it is done here and queued.
 */
#define PFMTCACHE_NOWAIT 2

/**
 * As `ttlMs`: the cache's own TTL applies.
 */
#define PFMTCACHE_TTL_DEFAULT 0

/**
 * As `ttlMs`: the record does not expire, whatever the cache's TTL.
 */
#define PFMTCACHE_TTL_NEVER -1

/**
 * An invalidation whose replies can be waited for. One thread uses it at a time.
 */
typedef struct pfmTCacheReply pfmTCacheReply;

/**
 * Says why this thread's last failed call failed, and what to do about it.
 *
 * It is never NULL. The text may have several lines, and lasts until this
 * thread calls pfmTCacheLastError again. A call that succeeds leaves it alone.
 */
const char *pfmTCacheLastError(void);

extern int pthread_setcancelstate(int state, int *old);

/**
 * Drops the key's record on every node, and waits until they have confirmed.
 *
 * Call it after the commit. With 0, and with ERR_NOTFOUND, no process anywhere
 * can read the old record: ERR_NOTFOUND only says that this node did not hold
 * it. ERR_SYS means that some node has not confirmed, and pfmTCacheLastError
 * names it; delivery goes on, and STALE_LIMIT bounds what that node serves.
 *
 * The wait ends at the domain file's BLOCKTIME or SVCTIME, or as soon as the
 * missing nodes are known to be unreachable.
 */
long pfmTCacheInvalidate(const char *cacheName, const void *key, long flags);

/**
 * Empties the cache on every node, and waits as pfmTCacheInvalidate does.
 *
 * An empty cache is no error, and no INV_TIMEOUT follows.
 */
long pfmTCacheInvalidateAll(const char *cacheName, long flags);

/**
 * Drops every record of the cache that has this tag, on every node. Not in TCache.
 *
 * It waits as pfmTCacheInvalidate does. A tag that no record has is no error.
 */
long pfmTCacheInvalidateTag(const char *cacheName,
                            const char *tag,
                            long flags);

/**
 * Drops every key that begins with these `size` bytes, on every node. Not in TCache.
 *
 * `size` is from 1 to SIZE_KEY. It waits as pfmTCacheInvalidate does.
 */
long pfmTCacheInvalidatePrefix(const char *cacheName,
                               const void *prefix,
                               unsigned long size,
                               long flags);

/**
 * pfmTCacheInvalidate without the wait, like tpacall. Not in TCache.
 *
 * 0 means that the record is gone here and that delivery will go on, whatever
 * becomes of this process. Unless `reply` is NULL, `*reply` gets a handle for
 * pfmTCacheGetReply, or NULL on failure. Free it with pfmTCacheFreeReply.
 */
long pfmTCacheInvalidateAsync(const char *cacheName,
                              const void *key,
                              struct pfmTCacheReply **reply);

/**
 * Waits up to `timeoutMs` for the replies, like tpgetrply. Not in TCache.
 *
 * 0: every node has confirmed. ERR_BUSY: not yet. ERR_SYS: a node that has not
 * is unreachable. It may be called again, and a timeout of 0 never waits.
 */
long pfmTCacheGetReply(struct pfmTCacheReply *reply, unsigned long timeoutMs);

/**
 * Frees a handle. Delivery goes on. NULL is allowed. Not in TCache.
 */
void pfmTCacheFreeReply(struct pfmTCacheReply *reply);

/**
 * pfmTCacheGet, but a miss runs the cache's loader and stores its record.
 *
 * With CALLBACK_NAME=X the loader is `long X(void *key, void *record)` in
 * libX.so, which the usual library search finds. `record` has SIZE_REC bytes:
 * the key, then zeros. The loader fills it and returns 0; any other value goes
 * to the caller, and nothing is stored.
 *
 * One caller on the node loads while the others wait, for at most 5 seconds. If
 * it dies, another takes over. The caller gets the record even if storing it is
 * refused.
 */
long pfmTCacheItem(const char *cacheName,
                   const void *key,
                   void *mem,
                   unsigned long size,
                   long flags);

/**
 * Gives a tag to the record that this thread's loader is filling. Not in TCache.
 *
 * Outside a loader it is ERR_WRONG_INPUT. With more than 32 tags, pfmTCacheItem
 * fails with ERR_ARG.
 */
long pfmTCacheItemTag(const char *tag);

/**
 * Copies the key's whole record, key first, into `mem`.
 *
 * A short buffer gets what fits, and 0. `key` may point into `mem`.
 *
 * ERR_NOTFOUND is a miss. The thread remembers it, so that its put of this key
 * is refused if an invalidation comes in between. A miss leaves `mem` alone,
 * unless the record went away during the copy: then zeros follow the key.
 */
long pfmTCacheGet(const char *cacheName,
                  const void *key,
                  void *mem,
                  unsigned long size,
                  long flags);

/**
 * Copies the cache's records into `mem`, in no order.
 *
 * First comes an 8-byte count, then for each record an 8-byte length and its
 * bytes, with no padding; the numbers are in the host's byte order. A short
 * buffer gets as many whole records as fit, and 0. `size` must be at least 8.
 */
long pfmTCacheGetAll(const char *cacheName,
                     void *mem,
                     unsigned long size,
                     long flags);

/**
 * Another name for pfmTCacheGetAll.
 */
long pfmTCacheGetAllItems(const char *cacheName,
                          void *mem,
                          unsigned long size,
                          long flags);

/**
 * Stores a record of `size` bytes on this node. It begins with its key.
 *
 * ERR_INV means that the record may be stale, and was not stored: the key was
 * invalidated after this thread's get missed it, or less than INV_TIMEOUT
 * before; or that get failed. It needs no handling, since the next miss loads
 * the record again. A put that follows no miss counts as loaded just now.
 */
long pfmTCachePut(const char *cacheName,
                  const void *mem,
                  unsigned long size,
                  long flags);

/**
 * pfmTCachePut with a time to live and tags. Not in TCache.
 *
 * `ttlMs` is in milliseconds, or one of the PFMTCACHE_TTL values. `tags` holds
 * `tagCount` strings, at most 32, and may be NULL if there are none.
 */
long pfmTCachePutWith(const char *cacheName,
                      const void *mem,
                      unsigned long size,
                      long ttlMs,
                      const char *const *tags,
                      unsigned long tagCount,
                      long flags);

/**
 * Overwrites `size` bytes of the key's record with `data`, on this node only.
 *
 * `offset_data` counts from the record's start, key included. The record keeps
 * its length, expiry and tags, and readers see all of the change or none.
 */
long pfmTCacheReplace(const char *cacheName,
                      const void *key,
                      const void *data,
                      unsigned long offset_data,
                      unsigned long size,
                      long flags);

/* Some programs pass a size before `flags`. Both values are ignored. */
#define PFMTCACHE_IGNORE_(first, second, ...) ((void)(first), (void)(second), 0L)
#define pfmTCacheInvalidate(cacheName, key, ...) \
    pfmTCacheInvalidate(cacheName, key, PFMTCACHE_IGNORE_(__VA_ARGS__, 0, 0))

#ifdef __cplusplus
}
#endif

#endif
