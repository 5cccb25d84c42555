/* The plan that a solve starts from. */

/* Holds the first state over the horizon, with the reference controls. */
static void start_cold(mpc_solver *s) {
    memset(s->plan.lam, 0, sizeof s->plan.lam);
    memset(s->plan.nu, 0, sizeof s->plan.nu);
    EACH(t, T) {
        memcpy(s->plan.z[t + 1], s->plan.z[0], NX * sizeof(real));
        EACH(j, NU) s->plan.z[t][NX + j] = s->u_ref ? s->u_ref[t * NU + j] : 0;
        clip_control(s, s->plan.z[t] + NX, NULL);
    }
    s->is_warm = s->is_rugged = s->since_cold = s->choice = 0;
}

/* Turns the plan's angles and flips its quaternions to the side of the wrap that x0 is on. */
static void align(mpc_solver *s, const real *x0) {
    EACH(k, ANGLES) {
        const int i = angle_state[k];
        const real change = turns(s->plan.z[0][i], x0[i]);
        EACH(t, T + 1) s->plan.z[t][i] += change;
    }
    EACH(k, QUATERNIONS) {
        const int *const q = quaternion_state + 4 * k;
        const int is_flipped = is_opposite(q, x0, s->plan.z[0]);
        EACH(t, is_flipped ? T + 1 : 0) EACH(n, 4) {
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
