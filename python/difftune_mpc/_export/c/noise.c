/* The filter's process noise, worked out where it starts, as a Runner does.
 *
 * Each state gets the noise with which the filter would follow it at a set pace. That of the
 * disturbances is kept as a factor, with a column for each source of noise at each point. */

enum { POINTS = 3, SOURCES = NY + NS };

/* The model and then the sensors, in units of their noise, at rest and after other controls. */
static void find_points(mpc_solver *s, real *top, const real *parameters, const matrix *points, real *weights) {
    real *const rest = new_zeros(&top, NW), *const w = new_zeros(&top, NW), *const out = new_zeros(&top, NS + NY);
    unsigned char is_free[NW];
    memcpy(rest, s->estimate, NS * sizeof(real));
    memcpy(rest + NE, s->levels, NU * sizeof(real));
    EACH(k, NW) is_free[k] = k >= NE;
    settle(s, top, rest, is_free, NULL, parameters);
    clip_control(s, rest + NE, NULL);
    EACH(n, POINTS) {
        const matrix sensors = block(points[n], NS, NY, 0, NW);
        const real side = n == 1 ? -1 : 1;
        memcpy(w, rest, NW * sizeof(real));
        if (n > 0) {
            EACH(j, NU) w[NE + j] = side * INFINITY;
            clip_control(s, w + NE, NULL);
            for (int j = NE; j < NW; j++) w[j] = isfinite(w[j]) ? (rest[j] + w[j]) / 2 : rest[j] + side;
            EACH(k, smaller(1000, MATH(ceil)(PROBE_STEPS / STAGES - REAL(1e-4)))) take_period(s, w, parameters);
        }
        linearise(s, write_step_slopes, w, parameters, out, block(points[n], 0, NS, 0, NW));
        linearise(s, write_reading_slopes, w, parameters, out, sensors);
        ENTRIES(sensors, i, j) AT(sensors, i, j) /= signal_noise[i];
        weights[n] = !all_finite(points[n].at, (NS + NY) * NW) ? 0 : n == 0 ? 1 : IN_MOTION;
    }
}

/* The largest modulus of an eigenvalue, from the growth of a high power. */
static real spectral_radius(real *top, matrix a) {
    const matrix power = new_matrix(&top, NS, NS);
    real logarithm = 0, share = 1;
    assign(power, a);
    EACH(k, BY_PRECISION(14, 40)) {
        real size = 0, *rest = top;
        ENTRIES(power, i, j) size = larger(size, absolute(AT(power, i, j)));
        if (size == 0) return 0;
        logarithm += share * MATH(log)(size);
        share /= 2;
        ENTRIES(power, i, j) AT(power, i, j) /= size;
        assign(power, product(&rest, power, power));
    }
    return MATH(exp)(logarithm);
}

/* Takes P = H + A' P (I + G P)^-1 A by doubling, for long enough to settle at this pace. P is left in h. */
static void riccati(real *top, matrix a, matrix g, matrix h, real pace) {
    for (real steps = 1; steps < 16 / pace; steps *= 2) {
        real *rest = top, *const after = top + 3 * NS * NS;
        const matrix system = new_matrix(&rest, NS, 3 * NS);
        const matrix ahead = block(system, 0, NS, NS, NS), spread = block(system, 0, NS, 2 * NS, NS);
        add_product(system, 1, g, h);
        add_identity(system, 1);
        assign(ahead, a);
        assign(spread, g);
        solved(system);
        add_product(g, 1, product(&rest, a, spread), transposed(a));
        rest = after;
        add_product(h, 1, transposed(a), product(&rest, h, ahead));
        rest = after;
        assign(a, product(&rest, a, ahead));
    }
}

/* Raises `most` to the diagonal of the sensors' Gramian, in which what lies further ahead counts less. */
static void reveal(real *top, matrix point, real weight, real pace, real *most) {
    const matrix a = new_matrix(&top, NS, NS), g = new_matrix(&top, NS, NS), c = block(point, NS, NY, 0, NS);
    const matrix gramian = product(&top, transposed(c), c);
    const real fading = MATH(exp)(-pace) / larger(1, spectral_radius(top, point));
    ENTRIES(a, i, j) AT(a, i, j) = fading * AT(point, i, j);
    riccati(top, a, g, gramian, pace);
    EACH(i, NS) most[i] = larger(most[i], weight * AT(gramian, i, i));
}

/* The covariance of a filter on the states alone, each in units of its noise. */
static matrix settled_covariance(real **top, matrix a, matrix c, real pace) {
    const matrix p = new_matrix(top, NS, NS);
    real *rest = *top;
    const matrix back = new_matrix(&rest, NS, NS), g = product(&rest, transposed(c), c);
    assign(back, transposed(a));
    add_identity(p, 1);
    riccati(rest, back, g, p, pace);
    return p;
}

/* Adds what that filter's innovations say of the disturbances, and sets how each source enters that. */
static void inform(real *top, matrix point, real weight, const real *paces, matrix information, matrix sources) {
    const matrix a = block(point, 0, NS, 0, NS), c = block(point, NS, NY, 0, NS);
    const matrix p = settled_covariance(&top, a, c, paces[0]), across = product(&top, p, transposed(c));
    const matrix innovations = new_matrix(&top, NY, 2 * NY), weights = block(innovations, 0, NY, NY, NY);
    const matrix loop = new_matrix(&top, NS, NS + NY), by = new_matrix(&top, NY, SOURCES);
    const matrix by_sensors = block(by, 0, NY, 0, NY), by_states = block(by, 0, NY, NY, NS);
    const real kept = MATH(exp)(-paces[1] / LASTING);
    matrix gain, effect, estimate, own;
    add_product(innovations, 1, c, across);
    add_identity(innovations, 1);
    add_identity(weights, 1);
    solved(innovations);
    gain = product(&top, a, across);
    gain = product(&top, gain, weights);
    ENTRIES(a, i, j) AT(loop, j, i) = REAL(i == j) - kept * AT(a, i, j);
    add_product(loop, kept, transposed(c), transposed(gain));
    assign(block(loop, 0, NS, NS, NY), transposed(c));
    assign(by_states, transposed(solved(loop)));
    add_identity(by_sensors, 1);
    add_product(by_sensors, -1, by_states, gain);
    effect = product(&top, by_states, block(point, 0, NS, NS, ND));
    add_product(effect, 1, by_sensors, block(point, NS, NY, NS, ND));
    estimate = product(&top, transposed(effect), weights);
    own = product(&top, estimate, effect);
    if (!all_finite(own.at, ND * ND)) return;
    ENTRIES(own, i, j) AT(information, i, j) += weight * AT(own, i, j);
    add_product(sources, MATH(sqrt)(weight), estimate, by);
}

/* Takes the sources through the inverse of the information, but for the directions that say next to
 * nothing, and holds a parameter's drift to its size. */
static void finish_drift(real *top, matrix information, matrix drift, const real *parameters, real pace) {
    const matrix system = new_matrix(&top, ND, ND + POINTS * SOURCES), out = block(system, 0, ND, ND, POINTS * SOURCES);
    real *const units = new_zeros(&top, ND);
    EACH(i, ND) units[i] = AT(information, i, i) > 0 ? 1 / MATH(sqrt)(AT(information, i, i)) : 0;
    ENTRIES(information, i, j) AT(system, i, j) = units[i] * AT(information, i, j) * units[j];
    ENTRIES(drift, i, j) AT(out, i, j) = units[i] * AT(drift, i, j);
    add_identity(system, BY_PRECISION(1e-6, 1e-7));
    solved(system);
    EACH(i, ND) {
        const int at = disturbance_parameter[i];
        const real range = disturbance_bounds[2 * i + 1] - disturbance_bounds[2 * i];
        const real size = at < 0 ? 0 : isfinite(range) ? range : absolute(parameters[at]);
        const real spread = MATH(sqrt)(pace) * units[i] * length_of(block(out, i, 1, 0, out.columns));
        const real share = size > 0 ? smaller(1, PARAMETER_DRIFT * size / spread) : 1;
        EACH(j, out.columns) AT(drift, i, j) = share * pace * units[i] * AT(out, i, j);
    }
}

/* At the estimate and the actuators' levels. What is tunable counts at its declared value. */
static void design_noise(mpc_solver *s) {
    mpc_filter *const f = &s->filter;
    real *top = s->shared.front, *drift_top = f->drift, weights[POINTS];
    real *const parameters = new_zeros(&top, MPC_PARAMETERS), *const most = new_zeros(&top, NS);
    const matrix information = new_matrix(&top, ND, ND), drift = new_matrix(&drift_top, ND, POINTS * SOURCES);
    const real stages = smaller(1, STAGES);
    matrix points[POINTS];
    int read = 0;
    EACH(i, MPC_PARAMETERS) parameters[i] = i < TUNABLE ? declared_theta[i] : s->parameters[i];
    EACH(n, POINTS) points[n] = new_matrix(&top, NS + NY, NW);
    find_points(s, top, parameters, points, weights);
    EACH(j, NS) {
        int is_read = 0;
        EACH(n, POINTS) EACH(i, NY) is_read |= weights[n] > 0 && AT(points[n], NS + i, j) != 0;
        read += is_read;
    }
    f->paces[0] = stages * (read == NS ? ALL_MEASURED : SOME_HIDDEN);
    f->paces[1] = smaller(DRIFT_PACE * SECONDS / stage_time[T], FASTEST_DRIFT * stages);
    EACH(n, POINTS) if (weights[n] > 0) reveal(top, points[n], weights[n], f->paces[0], most);
    EACH(k, 4 * ATTITUDES) EACH(n, 4) {
        real *const own = &most[attitude_state[k]];
        *own = larger(*own, most[attitude_state[k - k % 4 + n]]);
    }
    EACH(i, NS) {
        /* What nothing reveals here has only its own size to go by. */
        const real variance = f->paces[0] / (2 * most[i]), size = s->estimate[i] == 0 ? 1 : absolute(s->estimate[i]);
        const real noise = is_normal(variance) ? MATH(sqrt)(variance) : REAL(1e-3) * f->paces[0] * size;
        f->scales[i] = noise / f->paces[0];
        EACH(n, POINTS) {
            EACH(j, NW) AT(points[n], i, j) /= noise;
            EACH(j, NS + NY) AT(points[n], j, i) *= noise;
        }
    }
    EACH(j, NU) {
        real moved = 0;
        EACH(n, POINTS) {
            real sum = 0;
            EACH(i, NS) sum += AT(points[n], i, NE + j) * AT(points[n], i, NE + j);
            moved = larger(moved, weights[n] * sum);
        }
        f->scales[NS + j] = is_normal(moved) ? 1 / MATH(sqrt)(moved) : 1;
    }
    EACH(n, ND > 0 ? POINTS : 0) if (weights[n] > 0)
        inform(top, points[n], weights[n], f->paces, information, block(drift, 0, ND, n * SOURCES, SOURCES));
    finish_drift(points[0].at, information, drift, parameters, f->paces[1]);
    memcpy(f->start, s->estimate, sizeof f->start);
    f->has_noise = 1;
#if MPC_TARGET_ROWS
    memset(&s->target, 0, sizeof s->target);
#endif
}
