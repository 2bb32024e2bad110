/* Loads the library by hand, and closes it between a thread's get and its put. */
#include <assert.h>
#include <dlfcn.h>
#include <pthread.h>
#include <stddef.h>

#include <pfmTCache.h>

static char record[16] = "a key";

static void *work(void *unused)
{
    long (*get)(const char *, const void *, void *, unsigned long, long);
    long (*put)(const char *, const void *, unsigned long, long);
    long (*invalidate)(const char *, const void *, long);
    void *library = dlopen("libpfmTCache.so", RTLD_NOW);
    assert(library);
    *(void **)&get = dlsym(library, "pfmTCacheGet");
    *(void **)&invalidate = dlsym(library, "pfmTCacheInvalidate");
    assert(get("ROWS", record, record, sizeof record, 0) == ERR_NOTFOUND);
    assert(invalidate("ROWS", record, 0) == ERR_NOTFOUND);
    assert(dlclose(library) == 0);

    library = dlopen("libpfmTCache.so", RTLD_NOW);
    *(void **)&put = dlsym(library, "pfmTCachePut");
    assert(put("ROWS", record, sizeof record, 0) == ERR_INV);
    assert(dlclose(library) == 0);
    return unused;
}

int main(void)
{
    pthread_t thread;
    assert(pthread_create(&thread, NULL, work, NULL) == 0);
    return pthread_join(thread, NULL);
}
