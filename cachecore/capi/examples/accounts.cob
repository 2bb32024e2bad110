      * Reads a row through the cache, changes it, and reads it again.
       IDENTIFICATION DIVISION.
       PROGRAM-ID. ACCOUNTS.
       DATA DIVISION.
       WORKING-STORAGE SECTION.
      * The name of a cache ends in a NUL.
       01 CACHE-NAME          PIC X(8) VALUE Z"ACCOUNT".
      * A record begins with its key.
       01 ACCOUNT.
          05 ACCOUNT-NUMBER   PIC X(16) VALUE "1234567890123456".
          05 ACCOUNT-BALANCE  BINARY-DOUBLE.
      * C's long has 8 bytes, hence the SIZE 8 in each call.
       01 ACCOUNT-SIZE        BINARY-DOUBLE VALUE 24.
       01 FLAGS               BINARY-DOUBLE VALUE 0.
       01 RC                  BINARY-LONG.
          88 RC-NRM           VALUE 0.
          88 RC-NFD           VALUE -101.
      * It stands for the database.
       01 STORED-BALANCE      BINARY-DOUBLE VALUE 100.
       01 SHOWN               PIC Z(17)9.

       PROCEDURE DIVISION.
           PERFORM SHOW-ACCOUNT 2 TIMES
      * Commit first, then invalidate.
           MOVE 250 TO STORED-BALANCE
           CALL "pfmTCacheInvalidate" USING CACHE-NAME ACCOUNT-NUMBER
               BY VALUE SIZE 8 FLAGS RETURNING RC
           IF NOT (RC-NRM OR RC-NFD)
               DISPLAY "error: " RC UPON SYSERR
               STOP RUN RETURNING 1
           END-IF
           PERFORM SHOW-ACCOUNT
           STOP RUN RETURNING 0.

       SHOW-ACCOUNT.
           CALL "pfmTCacheGet" USING CACHE-NAME ACCOUNT-NUMBER ACCOUNT
               BY VALUE SIZE 8 ACCOUNT-SIZE FLAGS RETURNING RC
           IF RC-NRM
               DISPLAY "from the cache: " WITH NO ADVANCING
           ELSE
               DISPLAY "from the database: " WITH NO ADVANCING
               MOVE STORED-BALANCE TO ACCOUNT-BALANCE
               CALL "pfmTCachePut" USING CACHE-NAME ACCOUNT
                   BY VALUE SIZE 8 ACCOUNT-SIZE FLAGS RETURNING RC
           END-IF
           MOVE ACCOUNT-BALANCE TO SHOWN
           DISPLAY FUNCTION TRIM(SHOWN).
