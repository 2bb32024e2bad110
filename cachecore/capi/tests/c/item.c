/* Asks for the gated row once its input ends. */
#include "check.h"

int main(void)
{
    struct row row = row_of(GATED, 7, 0);
    EXPECT(EOF, getchar());
    EXPECT(0, pfmTCacheItem("ROWS", &row, &row, sizeof row, 1));
    EXPECT(7, row.balance);
    return 0;
}
