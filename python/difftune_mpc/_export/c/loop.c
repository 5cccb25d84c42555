/* From one solve to the next: which start to try, and what to do after a failure. */

static mpc_status plan_from(mpc_solver *s, const real *x0, int most) {
    mpc_status status = MPC_STALLED;
    if (s->is_warm) {
        align(s, x0);
        advance(s, x0);
    }
    memcpy(s->plan.z[0], x0, MPC_OWN_STATES * sizeof(real));
    EACH(j, NX - MPC_OWN_STATES) s->plan.z[0][MPC_OWN_STATES + j] = s->has_previous ? s->previous[j] : 0;
    EACH(t, T + 1) EACH(r, ROWS) if (!holds(s, t, r)) s->plan.nu[t][r] = 0;
    if (s->is_warm) status = descend(s, most);
    /* A poor warm start must not fail a problem that a cold one solves. */
    if (status > MPC_MAX_ITERATIONS && s->iterations < most) {
        start_cold(s);
        status = descend(s, most);
    }
    EACH(t, T + 1) if (!all_finite(s->plan.z[t], NZ)) status = MPC_NOT_FINITE;
    return status;
}

/* Shortens the whole move to u until it keeps the rates, so that it also keeps rows on several
 * controls. A plan's move needs no more than a stage, so a period's share of it always may be made. */
static void slow_down(mpc_solver *s, real *u) {
    real clipped[NU], part = 1;
    memcpy(clipped, u, sizeof clipped);
    clip_control(s, clipped, s->previous);
    EACH(j, NU) if (u[j] != s->previous[j])
        part = smaller(part, (clipped[j] - s->previous[j]) / (u[j] - s->previous[j]));
    part = larger(part, s->period > 0 ? smaller(s->period, 1) : 1);
    EACH(j, NU) u[j] -= (1 - part) * (u[j] - s->previous[j]);
}

static int are_references_finite(const mpc_solver *s) {
    return (!s->x_ref || all_finite(s->x_ref, (T + 1) * MPC_REFERENCES)) && (!s->u_ref || all_finite(s->u_ref, T * NU));
}

#if MPC_HAS_FRONT
/* The plan's first state, if there is one, from a state or a reading. It sets the plan's references. */
static const real *first_state(mpc_solver *s, const real *x, int is_reading) {
    move_actuators(s);
#if MPC_HAS_FILTER
    if (is_reading && !observe(s, x)) return NULL;
    if (is_reading) x = s->estimate;
    EACH(k, ND) s->parameters[MPC_PARAMETERS + k] = is_reading ? x[NS + k] : 0;
#endif
    if (!all_finite(x, NS) || !are_references_finite(s)) return NULL;
    look_ahead(s, x);
    take_references(s);
#if MPC_TARGET_ROWS
    if (is_reading) shift_references(s);
#endif
    (void)is_reading;
    return s->first;
}
#else
#define first_state(s, x, is_reading) ((void)(is_reading), x)
#endif

static mpc_status control(mpc_solver *s, const real *given, int is_reading, const real *x_ref, const real *u_ref,
                          int max_iterations, real *u0) {
    mpc_status status = MPC_NOT_FINITE;
    const real *const last = s->has_previous && all_finite(s->previous, NU) ? s->previous : NULL, *x0;
    const int most = max_iterations > 0 ? max_iterations : MPC_STEP_ITERATIONS;
    real u[NU];
    s->x_ref = x_ref;
    s->u_ref = u_ref;
    s->iterations = 0;
    read_parameters(s);
    x0 = first_state(s, given, is_reading);
    if (MPC_HAS_FRONT && !(absolute((s->period > 0 ? s->period : 1) - STAGES) <= REAL(1e-4) * STAGES)) {
        status = MPC_WRONG_PERIOD;
    } else if (x0 && all_finite(x0, MPC_OWN_STATES) && are_references_finite(s)) {
        status = plan_from(s, x0, most > 0 ? most : MPC_ITERATIONS);
        if (status == MPC_SOLVED && s->is_warm && most < 1 && s->max_sweeps < 1 && !MPC_IS_QUADRATIC) escape(s);
    }
    if (status <= MPC_MAX_ITERATIONS) {
        s->kept = s->plan;
        EACH(t, T) memcpy(s->good[t], s->plan.z[t] + NX, sizeof s->good[t]);
        s->has_good = 1;
        s->age = 0;
    } else {
        s->age = smaller(T - 1, s->age + (s->period > 0 ? s->period : 1));
        if (s->has_good) s->plan = s->kept;
    }
    s->is_warm = s->has_good;
    /* Without a good plan, the last control is held, or else the reference. */
    EACH(j, NU) {
        const real reference = u_ref ? u_ref[j] : 0, held = s->has_previous ? s->previous[j] : reference;
        u[j] = s->has_good ? s->good[(int)(s->age + REAL(1e-4))][j] : isfinite(held) ? held : 0;
    }
    if (status > MPC_MAX_ITERATIONS && last) slow_down(s, u);
    clip_control(s, u, last);
    memcpy(s->previous, u, sizeof u);
    s->has_previous = 1;
    s->x_ref = s->u_ref = NULL;
    memcpy(u0, u, sizeof u);
    return status;
}

void mpc_reset(mpc_solver *solver) {
    memset(solver, 0, sizeof *solver);
    memcpy(solver->parameters, exported_parameters, sizeof solver->parameters);
    solver->period = MPC_HAS_FRONT ? MPC_PERIOD : 0;
    solver->max_sweeps = MPC_SWEEPS;
}

void mpc_start(mpc_solver *solver, const mpc_real *u_prev, const mpc_real *x0) {
    mpc_solver *const s = solver;
    /* Either may point into the solver. */
    real u[NU], x[MPC_NX];
    EACH(j, NU) u[j] = u_prev ? u_prev[j] : NAN;
    EACH(i, MPC_NX) x[i] = x0 ? x0[i] : NAN;
    mpc_reset(s);
    s->period = MPC_PERIOD;
    if ((s->has_previous = all_finite(u, NU))) memcpy(s->previous, u, sizeof u);
#if MPC_HAS_FILTER
    if ((s->filter.is_known = all_finite(x, NS))) memcpy(s->estimate, x, sizeof x);
    if (s->filter.is_known && s->has_previous) {
        memcpy(s->levels, u, sizeof u);
        read_parameters(s);
        design_noise(s);
    }
#endif
    (void)x;
}

mpc_status mpc_step(mpc_solver *solver, const mpc_real *y, const mpc_real *x_ref, const mpc_real *u_ref,
                    int max_iterations, mpc_real *u0) {
    return control(solver, y, 1, x_ref, u_ref, max_iterations, u0);
}

mpc_status mpc_solve(mpc_solver *solver, const mpc_real *x0, const mpc_real *x_ref,
                     const mpc_real *u_ref, int max_iterations, mpc_real *u0) {
    return control(solver, x0, 0, x_ref, u_ref, max_iterations, u0);
}
