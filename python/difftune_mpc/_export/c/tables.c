/* A table is its length, and then its entries. */

/* How many entries are at most x. */
static real table_search(const real *table, real x) {
    long low = 0, high = (long)table[0];
    while (low < high) {
        const long middle = (low + high) / 2;
        if (table[1 + middle] <= x) low = middle + 1;
        else high = middle;
    }
    return (real)low;
}

static real table_fetch(const real *table, real index) {
    return table[1 + (long)smaller(table[0] - 1, larger(0, index))];
}
