/* The steady state at which the offset-free entries are on their reference, as a Runner finds it.
 *
 * Over w = [x; u], each row of the function gives way to its multiplier by a compliance. Its rows are
 * equations, then errors, then bounds. It reads [w; d; x_ref; u_ref; the rate of x_ref]. */

enum { NT = NS + NU, TARGET_ROWS = MPC_TARGET_ROWS, BOUNDS_FROM = EQUATIONS + MPC_SHIFTS };
enum { TARGET_INPUTS = NT + ND + 2 * MPC_REFERENCES + NU };
enum { FAILED, UNFINISHED, FOUND };
#define TARGET_STEP BY_PRECISION(2e-4, TARGET_TOLERANCE)

/* The conditions at the point in `inputs`, in units of the scales, and the systems still allowed. */
typedef struct {
    real *inputs, *values, *units, *step, *top;
    matrix jacobian, hessian;
    int is_bounded, solves;
} conditions;

static int is_error(int i) { return i >= EQUATIONS && i < BOUNDS_FROM; }

static real compliance(int i) { return !is_error(i) ? HARD : error_is_exact[i - EQUATIONS] ? EXACT : 1; }

/* The size of w in units of the scales, and at least one. */
static real reach_of(const mpc_solver *s, const real *w) {
    real most = 1;
    EACH(j, NT) most = larger(most, absolute(w[j] / s->filter.scales[j]));
    return most;
}

/* The errors keep their first units, since those say what is nearest. */
static void find_conditions(mpc_solver *s, conditions *c, const mpc_steady *point) {
    const real *const scales = s->filter.scales, *const in[] = {c->inputs, s->parameters, point->multipliers};
    real *const out[] = {NULL, c->hessian.at};
    memcpy(c->inputs, point->w, sizeof point->w);
    linearise(s, write_target_slopes, c->inputs, s->parameters, c->values, c->jacobian);
    EACH(i, TARGET_ROWS) {
        real *const row = &AT(c->jacobian, i, 0), *const unit = is_error(i) ? &s->target.units[i - EQUATIONS] : NULL;
        real inverse;
        EACH(j, NT) row[j] *= scales[j];
        c->units[i] = unit && *unit > 0 ? *unit : length_of(block(c->jacobian, i, 1, 0, NT));
        if (unit) *unit = c->units[i];
        inverse = 1 / c->units[i];
        EACH(j, NT) row[j] *= inverse;
        c->values[i] *= inverse;
    }
    memset(c->hessian.at, 0, NT * NT * sizeof(real));
    write_target_curvature(in, out, s->work);
    EACH(i, NT) EACH(j, i + 1) AT(c->hessian, j, i) = AT(c->hessian, i, j) *= scales[i] * scales[j];
    add_identity(c->hessian, BY_PRECISION(1e-6, INERTIA));
}

/* A row's value after this share of the step. */
static real after_step(const conditions *c, int i, real share) {
    real sum = 0;
    EACH(j, NT) sum += AT(c->jacobian, i, j) * c->step[j];
    return c->values[i] + share * sum;
}

/* Takes from each stiff row of the system what the rows before it say, and likewise for the columns.
 * One that depends on them is then exactly zero, so its compliance counts even in float. */
static void separate_rows(matrix m, real *ratios) {
    for (int k = NT; k < m.rows; k++) {
        int pivot = 0;
        EACH(j, NT) if (absolute(AT(m, k, j)) > absolute(AT(m, k, pivot))) pivot = j;
        if (absolute(AT(m, k, pivot)) <= BY_PRECISION(1e-5, 1e-13)) EACH(j, NT) AT(m, k, j) = 0;
        for (int i = k + 1; i < m.rows; i++) {
            const real ratio = *ratios++ = AT(m, k, pivot) != 0 ? AT(m, i, pivot) / AT(m, k, pivot) : 0;
            if (ratio == 0) continue;
            EACH(j, m.columns) AT(m, i, j) -= ratio * AT(m, k, j);
            for (int j = NT; j < m.rows; j++) AT(m, j, i) -= ratio * AT(m, j, k);
            AT(m, i, pivot) = 0;
        }
        EACH(j, NT) AT(m, j, k) = AT(m, k, j);
    }
}

/* Newton's step on the rows that hold, followed by each row's multiplier. Ordinary errors are eliminated. */
static int solve_on_rows(conditions *c, const mpc_steady *point) {
    real *top = c->top, *ratios;
    int stiff[TARGET_ROWS], count = 0;
    matrix system, answer;
    EACH(level, 2) EACH(i, TARGET_ROWS)
        if (point->holds[i] && is_error(i) == level && compliance(i) < 1) stiff[count++] = i;
    system = new_matrix(&top, NT + count, NT + count + 1);
    assign(block(system, 0, NT, 0, NT), c->hessian);
    EACH(i, TARGET_ROWS) EACH(j, compliance(i) < 1 ? 0 : NT) if (AT(c->jacobian, i, j) != 0) {
        AT(system, j, NT + count) -= AT(c->jacobian, i, j) * c->values[i];
        EACH(n, NT) AT(system, j, n) += AT(c->jacobian, i, j) * AT(c->jacobian, i, n);
    }
    EACH(k, count) {
        memcpy(&AT(system, NT + k, 0), &AT(c->jacobian, stiff[k], 0), NT * sizeof(real));
        AT(system, NT + k, NT + k) = -compliance(stiff[k]);
        AT(system, NT + k, NT + count) = -c->values[stiff[k]];
    }
    separate_rows(system, top);
    answer = solved(system);
    EACH(j, NT) c->step[j] = AT(answer, j, 0);
    EACH(i, TARGET_ROWS) c->step[NT + i] = compliance(i) < 1 ? 0 : after_step(c, i, 1);
    ratios = top + count * (count - 1) / 2;
    for (int k = count - 1; k >= 0; k--) {
        real *const multiplier = &c->step[NT + stiff[k]];
        *multiplier = AT(answer, NT + k, 0);
        for (int i = count - 1; i > k; i--) *multiplier -= *--ratios * c->step[NT + stiff[i]];
    }
    return all_finite(c->step, NT + TARGET_ROWS);
}

/* Finds the step, and the bounds that hold after it. Returns its size, or -1. */
static real find_target_step(conditions *c, mpc_steady *point) {
    const int end = c->is_bounded ? TARGET_ROWS : BOUNDS_FROM;
    EACH(i, TARGET_ROWS) point->holds[i] = i < BOUNDS_FROM || (i < end && point->holds[i]);
    EACH(change, 3 * (end - BOUNDS_FROM) + 1) {
        real size = 0, least = 0, most;
        int loosest = -1, worst = -1;
        if (c->solves == 0) break;
        c->solves -= c->solves > 0;
        if (!solve_on_rows(c, point)) break;
        EACH(j, NT) size = larger(size, absolute(c->step[j]));
        most = BY_PRECISION(1e-5, 1e-9) * (1 + size);
        for (int i = BOUNDS_FROM; i < end; i++) {
            const real value = point->holds[i] ? c->step[NT + i] : after_step(c, i, 1);
            if (point->holds[i] && value < least) least = value, loosest = i;
            if (!point->holds[i] && value > most) most = value, worst = i;
        }
        if (loosest >= 0) point->holds[loosest] = 0;
        else if (worst >= 0) point->holds[worst] = 1;
        else return size;
    }
    return -1;
}

static void find_values(mpc_solver *s, const conditions *c, real *values) {
    const real *const in[] = {c->inputs, s->parameters};
    write_target(in, &values, s->work);
}

/* A step is taken as far as the linear model errs by less than the step's own size. The rows' values
 * there are left at `top`. */
static real move_target(mpc_solver *s, conditions *c, mpc_steady *point, real size, real rounding) {
    real share = 1, *const found = c->top;
    EACH(halving, 30) {
        int is_near = 1;
        EACH(j, NT) c->inputs[j] = point->w[j] + share * c->step[j] * s->filter.scales[j];
        find_values(s, c, found);
        EACH(i, TARGET_ROWS) if (point->holds[i])
            is_near &= absolute(found[i] / c->units[i] - after_step(c, i, share)) <= share * size + rounding;
        if (is_near) {
            memcpy(point->w, c->inputs, sizeof point->w);
            EACH(i, TARGET_ROWS) point->multipliers[i] = halving == 0 ? c->step[NT + i] / c->units[i] : 0;
            return share;
        }
        share /= 2;
    }
    return 0;
}

static int solve_target(mpc_solver *s, conditions *c, mpc_steady *point) {
    EACH(iteration, TARGET_STEPS) {
        const real rounding = TARGET_STEP * reach_of(s, point->w);
        real size = -1;
        if (c->solves != 0) find_conditions(s, c, point), size = find_target_step(c, point);
        if (size < 0) return point->unfinished++, c->solves == 0 ? UNFINISHED : FAILED;
        if (move_target(s, c, point, size, rounding) == 0) break;
        if (size > rounding) continue;
        point->drift = 0;
        EACH(i, EQUATIONS) point->drift = larger(point->drift, absolute(c->top[i] / c->units[i]));
        if (point->drift <= rounding) point->drift = 0;
        return point->unfinished = 0, FOUND;
    }
    return FAILED;
}

/* Sets the shift, or keeps the last if no steady state is found. `inputs` has all but w, and what
 * follows it is free. A start at which the model has no slope can make any set point seem out of reach,
 * so it tries in turn the last solution, the reference with the acting control in place of each
 * u_ref of zero, the same in place of each other one, and the present state. */
static void update_target(mpc_solver *s, real *inputs, int is_bounded) {
    mpc_target *const target = &s->target;
    real *top = inputs + TARGET_INPUTS, least = INFINITY;
    real *const reference = new_zeros(&top, NT), *const present = new_zeros(&top, NT);
    mpc_steady point = target->last;
    const int is_warm = target->is_warm && point.unfinished < TARGET_STEPS, resumed = target->rival_start;
    conditions c;
    c.inputs = inputs, c.values = new_zeros(&top, TARGET_ROWS), c.units = new_zeros(&top, TARGET_ROWS);
    c.step = new_zeros(&top, NT + TARGET_ROWS), c.jacobian = new_matrix(&top, TARGET_ROWS, NT);
    c.hessian = new_matrix(&top, NT, NT), c.top = top;
    c.is_bounded = is_bounded, c.solves = s->max_sweeps > 0 ? TARGET_SOLVES : -1;
    EACH(j, NT) reference[j] = j < NS ? s->x_ref[j] : s->u_ref[j - NS];
    EACH(j, NT) present[j] = j < NS ? s->first[j] : s->sent[0][j - NS];
    if (target->units[0] == 0) memcpy(point.w, present, sizeof point.w), find_conditions(s, &c, &point);
    EACH(j, TRACKS_STATES ? NT : 0) point.w[j] += reference[j] - target->reference[j];
    target->is_warm = target->rival_start = 0;
    for (int start = !is_warm; start < 4 && least > 0 && c.solves != 0; start++) {
        real miss = 0;
        int outcome;
        if (start > 0 && (start < resumed || (start < 3 && !TRACKS_STATES))) continue;
        if (start > 0) memset(&point, 0, sizeof point);
        EACH(j, start > 0 ? NT : 0)
            point.w[j] = start == 3 || (j >= NS && (reference[j] == 0) == (start == 1)) ? present[j] : reference[j];
        if (start > 0 && start == resumed) point = target->rival;
        outcome = solve_target(s, &c, &point);
        if (outcome == UNFINISHED && target->is_warm && point.unfinished < TARGET_STEPS)
            target->rival = point, target->rival_start = start;
        if (outcome == FAILED || (outcome == UNFINISHED && target->is_warm)) continue;
        memcpy(inputs, point.w, sizeof point.w);
        find_values(s, &c, c.values);
        EACH(i, MPC_SHIFTS) if (error_is_exact[i]) {
            const real error = c.values[EQUATIONS + i] / target->units[i];
            miss += error * error;
        }
        miss = MATH(sqrt)(miss) > TARGET_STEP * reach_of(s, point.w) ? MATH(sqrt)(miss) : 0;
        miss += MATH(sqrt)(EXACT / HARD) * point.drift;
        if (least <= REAL(1.01) * miss) continue;
        least = miss, target->last = point, target->is_warm = 1;
        memcpy(target->shift, c.values + EQUATIONS, sizeof target->shift);
        memcpy(target->reference, reference, sizeof target->reference);
    }
}

/* The rate of a reference's entry over the first stage. A step of the reference is no motion, so the
 * rate is limited by those just beyond the stages that a step can take up. */
static real first_rate(const real *column) {
    const int wanted = 1 + (int)MATH(ceil)(STAGES - REAL(1e-6)), later = wanted < T - 2 ? wanted : T - 2;
    real own, limit;
    if (later <= 0) return 0;
    own = rate_at(column, MPC_REFERENCES, 0);
    limit = larger(absolute(rate_at(column, MPC_REFERENCES, later)), absolute(rate_at(column, MPC_REFERENCES, later + 1)));
    limit *= REAL(2 * later + 2);
    return larger(-limit, smaller(limit, own));
}

/* Moves the references to the steady state. One that moves is no set point, and leaves the bounds to the plan. */
static void shift_references(mpc_solver *s) {
    enum { TRACKED = MPC_SHIFTS - NU };
    real *const inputs = s->shared.front, *const given = inputs + NT + ND;
    int is_at_rest = 1;
    memcpy(inputs + NT, s->estimate + NS, ND * sizeof(real));
    memcpy(given, s->own_x_ref, MPC_REFERENCES * sizeof(real));
    memcpy(given + MPC_REFERENCES, s->own_u_ref, NU * sizeof(real));
    EACH(i, MPC_REFERENCES) {
        const real rate = given[MPC_REFERENCES + NU + i] = first_rate(s->own_x_ref + i);
        const real noticed = TRACKS_STATES ? s->filter.scales[i % NT] : 0;
        is_at_rest &= absolute(rate) * stage_time[T] <= larger(noticed, CREEP * absolute(given[i]));
    }
    update_target(s, inputs, is_at_rest);
    EACH(t, T + 1) EACH(i, TRACKED) s->own_x_ref[(t + 1) * MPC_REFERENCES - TRACKED + i] += s->target.shift[i];
    EACH(t, T) EACH(j, NU) s->own_u_ref[t * NU + j] += s->target.shift[TRACKED + j];
}
