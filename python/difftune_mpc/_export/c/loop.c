/* From one solve to the next: warm starts, and what to do after a failure. */

/* Holds the first state over the horizon, with the reference controls. */
static void start_cold(mpc_solver *s) {
    memset(s->plan.lam, 0, sizeof s->plan.lam);
    memset(s->plan.nu, 0, sizeof s->plan.nu);
    EACH(t, T) {
        memcpy(s->plan.z[t + 1], s->plan.z[0], NX * sizeof(real));
        EACH(j, NU) s->plan.z[t][NX + j] = s->u_ref ? s->u_ref[t * NU + j] : 0;
        clip_control(s, s->plan.z[t] + NX);
    }
    s->is_warm = 0;
}

/* Turns the plan's angles and flips its quaternions to the side of the wrap that x0 is on. */
static void align(mpc_solver *s, const real *x0) {
    const real turn = REAL(6.283185307179586);
    EACH(k, ANGLES) {
        const int i = angle_state[k];
        const real change = turn * MATH(floor)((x0[i] - s->plan.z[0][i]) / turn + REAL(0.5));
        EACH(t, T + 1) s->plan.z[t][i] += change;
    }
    EACH(k, QUATERNIONS) {
        const int *const q = quaternion_state + 4 * k;
        real product = 0;
        EACH(n, 4) product += x0[q[n]] * s->plan.z[0][q[n]];
        EACH(t, product < 0 ? T + 1 : 0) EACH(n, 4) {
            s->plan.z[t][q[n]] *= -1;
            s->plan.lam[t][q[n]] *= -1;
        }
    }
}

/* Moves the plan one stage ahead, if that much time has passed or x0 has come that far. */
static void advance(mpc_solver *s, const real *x0) {
    real nearer = 0;
    EACH(i, MPC_NX) {
        const real behind = x0[i] - s->plan.z[0][i], ahead = x0[i] - s->plan.z[1][i];
        nearer += behind * behind - ahead * ahead;
    }
    EACH(t, (s->period > 0 ? s->period > REAL(0.5) : nearer > 0) ? T : 0) {
        memcpy(s->plan.z[t], s->plan.z[t + 1], (t + 1 < T ? NZ : NX) * sizeof(real));
        memcpy(s->plan.lam[t], s->plan.lam[t + 1], sizeof s->plan.lam[t]);
        if (t + 1 < T) memcpy(s->plan.nu[t], s->plan.nu[t + 1], sizeof s->plan.nu[t]);
    }
}

static mpc_status plan_from(mpc_solver *s, const real *x0, int most) {
    mpc_status status = MPC_STALLED;
    if (s->is_warm) {
        align(s, x0);
        advance(s, x0);
    }
    memcpy(s->plan.z[0], x0, MPC_NX * sizeof(real));
    EACH(j, NX - MPC_NX) s->plan.z[0][MPC_NX + j] = s->has_previous ? s->previous[j] : 0;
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

void mpc_reset(mpc_solver *solver) {
    memset(solver, 0, sizeof *solver);
    memcpy(solver->parameters, exported_parameters, sizeof solver->parameters);
}

mpc_status mpc_solve(mpc_solver *solver, const mpc_real *x0, const mpc_real *x_ref,
                     const mpc_real *u_ref, int max_iterations, mpc_real *u0) {
    mpc_solver *const s = solver;
    mpc_status status = MPC_NOT_FINITE;
    s->x_ref = x_ref;
    s->u_ref = u_ref;
    s->iterations = 0;
    read_parameters(s);
    if (all_finite(x0, MPC_NX) && (!x_ref || all_finite(x_ref, (T + 1) * MPC_REFERENCES)) &&
        (!u_ref || all_finite(u_ref, T * NU))) {
        status = plan_from(s, x0, max_iterations > 0 ? max_iterations : MPC_ITERATIONS);
        s->is_warm = status <= MPC_MAX_ITERATIONS;
    }
    if (status <= MPC_MAX_ITERATIONS) {
        EACH(t, T) memcpy(s->good[t], s->plan.z[t] + NX, sizeof s->good[t]);
        s->has_good = 1;
        s->age = 0;
    } else {
        s->age = smaller(T - 1, s->age + (s->period > 0 ? s->period : 1));
    }
    /* Without a good plan, the last control is held, or else the reference. */
    EACH(j, NU) {
        const real reference = u_ref ? u_ref[j] : 0, held = s->has_previous ? s->previous[j] : reference;
        s->previous[j] = s->has_good ? s->good[(int)(s->age + REAL(1e-4))][j] : isfinite(held) ? held : 0;
    }
    clip_control(s, s->previous);
    s->has_previous = 1;
    s->x_ref = s->u_ref = NULL;
    memcpy(u0, s->previous, sizeof s->previous);
    return status;
}
