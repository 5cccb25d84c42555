/* Escapes from a poor local minimum that warm starts would follow for ever, by a cold start: while
 * most controls are at their limits, ever more rarely; and when the cost of a problem that is far
 * from convex has risen much. Such an attempt has iterations of its own. */

static real total_cost(mpc_solver *s) {
    memset(&s->weights, 0, sizeof s->weights);
    return evaluate(s, 0, 0) ? merit(s) : INFINITY;
}

/* Replaces the plan with one from a cold start, if that saves this share of the cost. */
static void try_cold(mpc_solver *s, int most, real gain) {
    const real cost = total_cost(s);
    const int iterations = s->iterations;
    s->kept = s->plan;
    s->iterations = 0;
    start_cold(s);
    if (descend(s, most < MPC_ITERATIONS ? most : MPC_ITERATIONS) != MPC_SOLVED ||
        !(total_cost(s) < cost - gain * absolute(cost)))
        s->plan = s->kept;
    s->iterations = iterations;
}

/* Follows a warm solve that has converged. */
static void escape(mpc_solver *s) {
    int held = 0;
    EACH(t, T) EACH(r, ROWS) held += row_on_controls[r] && s->pieces[t][r] == HELD;
    s->least_cost = s->since_cold > 0 ? smaller(s->least_cost, s->cost) : s->cost;
    s->since_cold += s->since_cold < RUGGED_PERIOD;
    if (s->is_rugged && s->since_cold >= RUGGED_PERIOD && MPC_ITERATIONS >= RUGGED_ITERATIONS &&
        s->cost > s->least_cost + DECAY * absolute(s->least_cost))
        try_cold(s, RUGGED_ITERATIONS, RUGGED_GAIN);
    if (4 * held <= 3 * T * NU) {
        if (++s->calm > s->saturated && s->calm > 16 * FIRST_WAIT) s->calm = s->saturated = 0;
        return;
    }
    s->calm = 0;
    s->saturated++;
    if (s->saturated >= FIRST_WAIT && (s->saturated & (s->saturated - 1)) == 0)
        try_cold(s, COLD_STEPS, GAIN);
}
