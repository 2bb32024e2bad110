"""Reads a row through the cache, changes it, and reads it again."""

import ctypes
import sys
from ctypes import c_char, c_char_p, c_int64, c_long, c_ulong, c_void_p

RC_NRM = 0
RC_NFD = -101
CACHE = b"ACCOUNT"

lib = ctypes.CDLL("libpfmTCache.so")
lib.pfmTCacheGet.argtypes = [c_char_p, c_void_p, c_void_p, c_ulong, c_long]
lib.pfmTCachePut.argtypes = [c_char_p, c_void_p, c_ulong, c_long]
lib.pfmTCacheInvalidate.argtypes = [c_char_p, c_void_p, c_long]
for call in (lib.pfmTCacheGet, lib.pfmTCachePut, lib.pfmTCacheInvalidate):
    call.restype = c_long
lib.pfmTCacheLastError.restype = c_char_p


class Account(ctypes.Structure):
    """A record begins with its key."""

    _fields_ = (("number", c_char * 16), ("balance", c_int64))


def show(database: dict[bytes, int], number: bytes) -> None:
    account = Account(number=number)
    record, size = ctypes.byref(account), ctypes.sizeof(account)
    source = "cache"
    if lib.pfmTCacheGet(CACHE, record, record, size, 0) != RC_NRM:
        source = "database"
        account.balance = database[number]
        # The get and the put must run in one thread, which ties them together.
        lib.pfmTCachePut(CACHE, record, size, 0)
    print(f"from the {source}: {account.balance}")


def main() -> None:
    number = b"1234567890123456"
    database = {number: 100}
    show(database, number)
    show(database, number)

    # Commit first, then invalidate.
    database[number] = 250
    key = ctypes.byref(Account(number=number))
    if lib.pfmTCacheInvalidate(CACHE, key, 0) not in (RC_NRM, RC_NFD):
        sys.exit(f"error: {lib.pfmTCacheLastError().decode()}")
    show(database, number)


if __name__ == "__main__":
    main()
