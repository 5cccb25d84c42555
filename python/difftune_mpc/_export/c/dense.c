/* Small matrices for the estimator, in the memory that the QP leaves free between solves.
 * `top` is the first number there that is not in use, so a copy of it frees all made after. */

typedef struct {
    real *at;
    int rows, columns, down, across;
} matrix;

#define AT(m, i, j) (m).at[(i) * (m).down + (j) * (m).across]
#define ENTRIES(m, i, j) EACH(i, (m).rows) EACH(j, (m).columns)

static int is_normal(real a) { return isfinite(a) && absolute(a) > BY_PRECISION(1.2e-38, 2.3e-308); }

static real *new_zeros(real **top, int count) {
    real *const first = *top;
    EACH(i, count) first[i] = 0;
    *top += count;
    return first;
}

static matrix new_matrix(real **top, int rows, int columns) {
    const matrix m = {new_zeros(top, rows * columns), rows, columns, columns, 1};
    return m;
}

static matrix transposed(matrix m) {
    const matrix t = {m.at, m.columns, m.rows, m.across, m.down};
    return t;
}

static matrix block(matrix m, int row, int rows, int column, int columns) {
    const matrix part = {&AT(m, row, column), rows, columns, m.down, m.across};
    return part;
}

static void add_identity(matrix m, real factor) { EACH(i, m.rows) AT(m, i, i) += factor; }

static void assign(matrix to, matrix from) { ENTRIES(to, i, j) AT(to, i, j) = AT(from, i, j); }

static void add_product(matrix to, real factor, matrix a, matrix b) {
    ENTRIES(a, i, k) {
        const real share = factor * AT(a, i, k);
        if (share != 0) EACH(j, b.columns) AT(to, i, j) += share * AT(b, k, j);
    }
}

static matrix product(real **top, matrix a, matrix b) {
    const matrix out = new_matrix(top, a.rows, b.columns);
    add_product(out, 1, a, b);
    return out;
}

/* Turns the columns of [A B] that follow the square A into A^-1 B, and returns them. */
static matrix solved(matrix m) {
    const int n = m.rows, width = m.columns;
    EACH(k, n) {
        real *const row = &AT(m, k, 0), *best = row;
        for (int i = k + 1; i < n; i++) if (absolute(AT(m, i, k)) > absolute(best[k])) best = &AT(m, i, 0);
        for (int j = k; j < width && best != row; j++) {
            const real entry = row[j];
            row[j] = best[j];
            best[j] = entry;
        }
        for (int i = k + 1; i < n; i++) if (AT(m, i, k) != 0) {
            real *const other = &AT(m, i, 0);
            const real ratio = other[k] / row[k];
            for (int j = k + 1; j < width; j++) other[j] -= ratio * row[j];
        }
    }
    for (int k = n - 1; k >= 0; k--) for (int j = n; j < width; j++) {
        for (int i = k + 1; i < n; i++) AT(m, k, j) -= AT(m, k, i) * AT(m, i, j);
        AT(m, k, j) /= AT(m, k, k);
    }
    return block(m, 0, n, n, width - n);
}

/* Of a vector, or 1 if it has none. */
static real length_of(matrix v) {
    real sum = 0;
    ENTRIES(v, i, j) sum += AT(v, i, j) * AT(v, i, j);
    return is_normal(sum) ? MATH(sqrt)(sum) : 1;
}

/* Calls a function of the front that writes its values and its Jacobian. */
static void linearise(mpc_solver *s, generated *function, const real *w, const real *parameters,
                      real *values, matrix slopes) {
    const real *const in[] = {w, parameters};
    real *const out[] = {values, slopes.at};
    memset(slopes.at, 0, (size_t)slopes.rows * (size_t)slopes.columns * sizeof(real));
    function(in, out, s->work);
}
