/* The extended Kalman filter on [x; d]. Its covariance is kept as U D U', with U upper triangular and
 * ones on its diagonal (Bierman's and Thornton's updates), so rounding can't make it indefinite.
 * `factors` has U above its diagonal, and D on it. */

/* Makes the rows of w orthogonal under the weights, the last first, so that w diag(weights) w' becomes
 * the factors. Row j is zero before its column `skipped * j`. */
static void orthogonalise(matrix w, const real *weights, real *weighted, matrix factors, int skipped) {
    for (int j = w.rows - 1; j >= 0; j--) {
        const real *const row = &AT(w, j, 0);
        const int first = skipped * j;
        real variance = 0;
        for (int k = first; k < w.columns; k++) variance += row[k] * (weighted[k] = weights[k] * row[k]);
        AT(factors, j, j) = variance;
        EACH(i, j) {
            real *const other = &AT(w, i, 0), share = 0;
            for (int k = first; k < w.columns; k++) share += other[k] * weighted[k];
            AT(factors, i, j) = share = variance > 0 ? share / variance : 0;
            if (share != 0) for (int k = first; k < w.columns; k++) other[k] -= share * row[k];
        }
    }
}

/* Writes the factors of the covariance that a step adds, over zeros. */
static void write_process(const mpc_filter *f, real *top, matrix factors) {
    const matrix drift = new_matrix(&top, ND, POINTS * SOURCES);
    real *const weights = new_zeros(&top, POINTS * SOURCES);
    EACH(k, POINTS * SOURCES) {
        const real factor = k % SOURCES < NY ? 1 : f->parameters[noise_setting[k % SOURCES - NY]];
        weights[k] = factor * factor;
    }
    ENTRIES(drift, i, k) AT(drift, i, k) = f->parameters[noise_setting[NS + i]] * f->drift[i * POINTS * SOURCES + k];
    orthogonalise(drift, weights, top, block(factors, NS, ND, NS, ND), 0);
    EACH(i, NS) {
        const real noise = f->parameters[noise_setting[i]] * f->scales[i] * f->paces[0];
        AT(factors, i, i) = noise * noise;
    }
}

/* At the state in the estimate, which is known or else a guess. */
static void start_filter(mpc_solver *s, int is_known) {
    mpc_filter *const f = &s->filter;
    real *top = f->factors;
    const matrix factors = new_matrix(&top, NE, NE);
    write_process(f, s->shared.front, factors);
    EACH(i, NE) AT(factors, i, i) *= i >= NS ? FIRST_DOUBT / f->paces[1] : REAL(is_known ? 1 : GUESSED) / f->paces[0];
    EACH(k, ND) s->estimate[NS + k] = 0;
    EACH(i, NY) f->usual[i] = is_known ? 0 : INFINITY, f->strikes[i] = 0;
    f->is_running = 1;
}

static int has_estimate(const mpc_solver *s) {
    return s->filter.is_running && all_finite(s->estimate, NE) && all_finite(s->filter.factors, NE * NE);
}

static int is_lost(const mpc_solver *s) {
    int lost = !has_estimate(s);
    EACH(i, NY) lost |= s->filter.strikes[i] >= STRIKES;
    return lost;
}

/* Calls a function at the estimate, and leaves in `slopes` its Jacobian by that. */
static matrix at_estimate(mpc_solver *s, real **top, generated *function, real *values, int rows) {
    real *const w = new_zeros(top, NW);
    const matrix slopes = new_matrix(top, rows, NW);
    memcpy(w, s->estimate, NE * sizeof(real));
    memcpy(w + NE, s->levels, NU * sizeof(real));
    linearise(s, function, w, s->filter.parameters, values, slopes);
    return slopes;
}

/* out = row U */
static void through_factor(const mpc_filter *f, const real *row, real *out) {
    memcpy(out, row, NE * sizeof(real));
    EACH(k, NE) if (row[k] != 0) for (int j = k + 1; j < NE; j++) out[j] += row[k] * f->factors[k * NE + j];
}

static void predict(mpc_solver *s) {
    mpc_filter *const f = &s->filter;
    real *top = s->shared.front, *const weights = new_zeros(&top, 2 * NE), *rest;
    const matrix w = new_matrix(&top, NE, 2 * NE), factors = {f->factors, NE, NE, NE, 1};
    matrix a;
    write_process(f, top, w);
    rest = top;
    a = at_estimate(s, &rest, write_step_slopes, s->estimate, NS);
    EACH(i, NE) {
        weights[i] = AT(w, i, i), weights[NE + i] = AT(factors, i, i);
        AT(w, i, i) = AT(w, i, NE + i) = 1;
        if (i < NS) through_factor(f, &AT(a, i, 0), &AT(w, i, NE));
        else for (int j = i + 1; j < NE; j++) AT(w, i, NE + j) = AT(factors, i, j);
    }
    orthogonalise(w, weights, top, factors, 1);
}

/* Whether to use a reading of signal i with this innovation, and this variance of it. */
static int believes(mpc_filter *f, int i, real reading, real innovation, real variance) {
    const real size = absolute(innovation), limit = WILD * larger(f->usual[i], MATH(sqrt)(variance));
    if (!isfinite(innovation + variance)) {
        /* With a reading, it is the estimate that is beyond the numbers. */
        f->strikes[i] += isfinite(reading) && f->strikes[i] < STRIKES;
        return 0;
    }
    f->usual[i] = size > limit ? limit : isfinite(f->usual[i]) ? larger(size, FADING * f->usual[i]) : size;
    f->strikes[i] = size > limit ? f->strikes[i] + (f->strikes[i] < STRIKES) : 0;
    return size <= limit;
}

/* Takes in one signal of unit noise. `seen` is its row times U, and becomes scratch. */
static void take_signal(mpc_filter *f, real *seen, real innovation, real *move) {
    real variance = 1;
    EACH(j, NE) if (seen[j] != 0) {
        const real own = seen[j], gain = f->factors[j * NE + j] * own, before = variance, pull = own / before;
        variance += own * gain;
        f->factors[j * NE + j] *= before / variance;
        EACH(i, j) {
            const real entry = f->factors[i * NE + j];
            f->factors[i * NE + j] -= pull * seen[i];
            seen[i] += gain * entry;
        }
        seen[j] = gain;
    }
    EACH(j, NE) move[j] += seen[j] * (innovation / variance);
}

static void correct(mpc_solver *s, const real *y) {
    mpc_filter *const f = &s->filter;
    real *top = s->shared.front, *const expected = new_zeros(&top, NY), *const errors = new_zeros(&top, NY);
    real *const seen = new_zeros(&top, NE), *const move = new_zeros(&top, NE);
    const matrix c = at_estimate(s, &top, write_reading_slopes, expected, NY);
    unsigned char is_used[NY];
    memcpy(errors, y, NY * sizeof(real));
    EACH(k, SIGNAL_QUATERNIONS) {
        const int *const q = quaternion_signal + 4 * k;
        real agreement = 0;
        EACH(n, 4) if (isfinite(y[q[n]])) agreement += y[q[n]] * expected[q[n]];
        EACH(n, agreement < 0 ? 4 : 0) errors[q[n]] *= -1;
    }
    EACH(k, SIGNAL_ANGLES) errors[angle_signal[k]] += turns(y[angle_signal[k]], expected[angle_signal[k]]);
    EACH(i, NY) {
        real variance = 1;
        errors[i] = (errors[i] - expected[i]) / signal_noise[i];
        EACH(j, NE) if (AT(c, i, j) != 0) AT(c, i, j) /= signal_noise[i];
        through_factor(f, &AT(c, i, 0), seen);
        EACH(j, NE) variance += seen[j] * f->factors[j * NE + j] * seen[j];
        is_used[i] = (unsigned char)believes(f, i, y[i], errors[i], variance);
    }
    EACH(i, NY) if (is_used[i]) {
        EACH(j, NE) errors[i] -= AT(c, i, j) * move[j];
        through_factor(f, &AT(c, i, 0), seen);
        take_signal(f, seen, errors[i], move);
    }
    EACH(j, NE) s->estimate[j] += move[j];
    EACH(k, ATTITUDES) {
        const int *const q = attitude_state + 4 * k;
        real square = 0;
        EACH(n, 4) square += s->estimate[q[n]] * s->estimate[q[n]];
        EACH(n, 4) s->estimate[q[n]] /= MATH(sqrt)(square);
    }
    EACH(k, ND) if (disturbance_parameter[k] >= 0) {
        const real value = f->parameters[disturbance_parameter[k]], *const bounds = disturbance_bounds + 2 * k;
        s->estimate[NS + k] = smaller(larger(s->estimate[NS + k], bounds[0] - value), bounds[1] - value);
    }
}

/* Whether the noise serves a new start at the estimate. Of two guesses, one may come from a wild
 * reading, and that is taken to be the one further from the reference. */
static int keeps_noise(const mpc_solver *s) {
    const mpc_filter *const f = &s->filter;
    real further = 0;
    EACH(i, f->has_noise ? NS : 0) {
        const real reference = s->x_ref && isfinite(s->x_ref[i]) ? s->x_ref[i] : 0;
        further += (absolute(s->estimate[i] - reference) - absolute(f->start[i] - reference)) / f->scales[i];
    }
    return f->has_noise && (f->is_known || further >= 0);
}

/* Takes in the next reading, and returns whether there is an estimate. The step that has just ended
 * had the filter's own copy of the parameters. */
static int observe(mpc_solver *s, const real *y) {
    mpc_filter *const f = &s->filter;
    const int is_given = f->is_known && !f->is_running;
    int is_read = 0;
    EACH(i, NY) is_read |= isfinite(y[i]) != 0;
    if (f->is_running) predict(s), correct(s, y);
    else memcpy(f->parameters, s->parameters, sizeof f->parameters);
    if (is_lost(s) && (is_given || is_read)) {
        if (!is_given) guess_state(s, y);
        if (!keeps_noise(s)) design_noise(s);
        start_filter(s, is_given);
        correct(s, y);
#if MPC_TARGET_ROWS
        memset(s->target.shift, 0, sizeof s->target.shift);
        s->target.is_warm = s->target.rival_start = 0;
#endif
    }
    memcpy(f->parameters, s->parameters, sizeof f->parameters);
    return has_estimate(s);
}
