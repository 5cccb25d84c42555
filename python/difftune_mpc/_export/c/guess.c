/* A state to start the filter from, when only a reading is known. The functions read w = [x; d; v]. */

/* What is to vanish: the misses of the reading y, or without one, the state's move in a step. */
static void find_misses(mpc_solver *s, const real *w, const real *y, const real *parameters, real *r, matrix j) {
    linearise(s, y ? write_reading_slopes : write_step_slopes, w, parameters, r, j);
    EACH(i, j.rows) {
        r[i] -= y ? y[i] : w[i];
        if (!y) AT(j, i, i) -= 1;
        else if (!isfinite(y[i])) EACH(k, NW) r[i] = AT(j, i, k) = 0;
    }
}

/* The shortest step with j step = r, or the best. The smaller of the two systems has the better rank. */
static matrix least_squares(real **top, matrix j, matrix r) {
    const matrix wide = j.rows < j.columns ? j : transposed(j), system = new_matrix(top, wide.rows, wide.rows + 1);
    const matrix side = block(system, 0, wide.rows, wide.rows, 1);
    add_product(system, 1, wide, transposed(wide));
    add_identity(system, BY_PRECISION(1e-6, 1e-12));
    if (j.rows < j.columns) assign(side, r);
    else add_product(side, 1, wide, r);
    solved(system);
    return j.rows < j.columns ? product(top, transposed(j), side) : side;
}

/* Moves the free entries of w by Gauss-Newton steps, until the misses vanish if they can. Returns the
 * share of them that is left. */
static real settle(mpc_solver *s, real *top, real *w, const unsigned char *is_free, const real *y,
                   const real *parameters) {
    const int rows = y ? NY : NS;
    real *const best = new_zeros(&top, NW), *const lengths = new_zeros(&top, NW), *const units = new_zeros(&top, rows);
    const matrix r = new_matrix(&top, rows, 1), all = new_matrix(&top, rows, NW);
    real least = INFINITY, first = 0, last = INFINITY;
    memcpy(best, w, NW * sizeof(real));
    EACH(iteration, GUESS_STEPS) {
        real *rest = top, size = 0;
        int count = 0;
        matrix step;
        find_misses(s, w, y, parameters, r.at, all);
        EACH(k, NW) if (is_free[k]) {
            lengths[count] = length_of(block(all, 0, rows, k, 1));
            EACH(i, rows) AT(all, i, count) = AT(all, i, k) / lengths[count];
            count++;
        }
        EACH(i, rows) {
            if (iteration == 0) units[i] = length_of(block(all, i, 1, 0, count));
            EACH(k, count) AT(all, i, k) /= units[i];
            r.at[i] /= units[i];
            size += r.at[i] * r.at[i];
        }
        size = MATH(sqrt)(size);
        if (iteration == 0) first = size;
        if (size < least) least = size, memcpy(best, w, NW * sizeof(real));
        if (smaller(size, absolute(size - last)) <= BY_PRECISION(1e-6, 1e-15) * first) break;
        last = size;
        step = least_squares(&rest, block(all, 0, rows, 0, count), r);
        count = 0;
        EACH(k, NW) if (is_free[k]) w[k] -= AT(step, count, 0) / lengths[count], count++;
        if (!all_finite(w, NW)) break;
    }
    memcpy(w, best, NW * sizeof(real));
    return least / first;
}

/* Sets the estimate to the state nearest to the reference that gives the reading. What the sensors do
 * not show is that of a machine at rest, if it can be at rest with this reading. */
static void guess_state(mpc_solver *s, const real *y) {
    real *top = s->shared.front, *const w = new_zeros(&top, NW), *const resting = new_zeros(&top, NW), *rest = top;
    const real *const parameters = s->filter.parameters;
    const matrix r = new_matrix(&rest, NY, 1), c = new_matrix(&rest, NY, NW);
    unsigned char is_free[NW];
    EACH(i, NS) w[i] = s->x_ref && isfinite(s->x_ref[i]) ? s->x_ref[i] : 0;
    memcpy(w + NE, s->levels, NU * sizeof(real));
    EACH(k, ATTITUDES) {
        const int *const q = attitude_state + 4 * k;
        if (w[q[0]] == 0 && w[q[1]] == 0 && w[q[2]] == 0 && w[q[3]] == 0) w[q[0]] = 1;
    }
    EACH(k, NW) is_free[k] = k < NS;
    settle(s, top, w, is_free, y, parameters);
    find_misses(s, w, y, parameters, r.at, c);
    EACH(k, NS) EACH(i, NY) if (AT(c, i, k) != 0) is_free[k] = 0;
    EACH(k, 4 * ATTITUDES) is_free[attitude_state[k]] = 0;
    EACH(j, NU) is_free[NE + j] = 1;
    memcpy(resting, w, NW * sizeof(real));
    if (settle(s, top, resting, is_free, NULL, parameters) <= BY_PRECISION(1e-3, EXPLAINED))
        memcpy(w, resting, NS * sizeof(real));
    memcpy(s->estimate, w, NS * sizeof(real));
}
