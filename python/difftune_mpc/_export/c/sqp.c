/* Sequential quadratic programming, with a line search on the cost plus weighted violations. */

/* The hard rows' price rises so often before they count as infeasible. */
enum { PRICE_RAISES = 3 };

/* What the rows cost at the values of the residual, plus `alpha` times the step's change of them. */
static real rows_merit(const mpc_solver *s, real alpha) {
    real sum = 0;
    EACH(t, T + 1) EACH(r, ROWS) {
        const real g = s->residual.nu[t][r] + alpha * QP.step.nu[t][r], *const own = s->prices[t][r];
        if (g > 0) sum += g * (isfinite(own[0]) ? own[0] + own[1] * g / 2 : s->weights.nu[t][r]);
    }
    return sum;
}

static real merit(const mpc_solver *s) {
    real sum = s->cost + rows_merit(s, 0);
    EACH(t, T) EACH(i, NX) sum += s->weights.lam[t + 1][i] * absolute(s->residual.lam[t + 1][i]);
    return sum;
}

/* Powell's rule: a weight rises at once, and falls slowly. */
static void raise_weight(real *weight, real value) {
    const real needed = REAL(1.5) * absolute(value);
    *weight = larger(needed, (*weight + needed) / 2);
}

/* Bends the step along the curvature that spoilt its share `alpha`, if the merit is then `enough`. */
static int corrected(mpc_solver *s, real alpha, real enough) {
    solve_for_correction(s);
    EACH(t, T + 1) EACH(j, NZ) {
        const real straight = QP.step.z[t][j];
        QP.step.z[t][j] += QP.trial.z[t][j] / alpha;
        QP.trial.z[t][j] = straight;
    }
    if (evaluate(s, alpha, 0) && merit(s) <= enough) return 1;
    memcpy(QP.step.z, QP.trial.z, sizeof QP.step.z);
    return 0;
}

/* The share of the step to take, at most `alpha`, or 0 if none is better than the plan. */
static real line_search(mpc_solver *s, real alpha) {
    real predicted = s->cost, start;
    EACH(t, T + 1) {
        EACH(j, NZ) predicted += s->residual.z[t][j] * QP.step.z[t][j];
        EACH(i, t > 0 ? NX : 0) {
            predicted += s->plan.lam[t][i] * s->residual.lam[t][i];
            raise_weight(&s->weights.lam[t][i], s->plan.lam[t][i] + QP.step.lam[t][i]);
        }
        EACH(r, ROWS) {
            predicted -= s->plan.nu[t][r] * QP.step.nu[t][r];
            raise_weight(&s->weights.nu[t][r], s->centres[t][r]);
            s->weights.nu[t][r] = smaller(s->weights.nu[t][r], linear_price(s, t, r));
        }
    }
    start = merit(s);
    predicted = smaller(0, predicted + rows_merit(s, 1) - start);
    start += BY_PRECISION(2e-6, 1e-14) * absolute(start);
    EACH(halving, HALVINGS) {
        const real enough = start + ARMIJO * alpha * predicted;
        if (evaluate(s, alpha, 0) && (merit(s) <= enough || (s->max_sweeps < 1 && corrected(s, alpha, enough))))
            return alpha;
        alpha /= 2;
    }
    return 0;
}

static void take_step(mpc_solver *s, real alpha) {
    EACH(t, T + 1) {
        EACH(j, NZ) s->plan.z[t][j] += alpha * QP.step.z[t][j];
        EACH(i, NX) s->plan.lam[t][i] += alpha * QP.step.lam[t][i];
        EACH(r, ROWS) s->plan.nu[t][r] += alpha * (s->centres[t][r] - s->plan.nu[t][r]);
    }
}

static int meets_rows(const mpc_solver *s) {
    int met = 1;
    EACH(t, T + 1) EACH(r, ROWS) met &= s->residual.nu[t][r] <= 0;
    return met;
}

/* Whether the QP's solution misses a hard row. It may pay for that, or in `float` have run out of
 * rounds before its multiplier reached the price. */
static int breaks_hard_row(const mpc_solver *s) {
    int broken = 0;
    EACH(t, T + 1) EACH(r, ROWS) if (s->pieces[t][r] != INACTIVE && !isfinite(s->prices[t][r][0])) {
        const real excess = s->residual.nu[t][r] + QP.step.nu[t][r];
        broken |= s->pieces[t][r] == EXCEEDED || excess > 30 * MPC_TOLERANCE * row_size(s, t, r);
    }
    return broken;
}

/* Well above the multipliers of the last solve, so that a price which was too low rises from one
 * solve to the next, even if each has a single iteration. */
static real first_price(const mpc_solver *s) {
    const real least = 100 * MATH(sqrt)(1 + absolute(s->cost));
    real price = least;
    EACH(r, ROWS) EACH(t, row_on_controls[r] ? 0 : T + 1) if (!isfinite(s->prices[t][r][0]))
        price = larger(price, 10 * s->plan.nu[t][r] / MATH(sqrt)(stiffness_at(s, t, r)));
    return smaller(price, REAL(1e4) * least);
}

/* Solves the QP with the first convex Hessian from `choice` on, and says which. */
static int find_step(mpc_solver *s, int choice) {
    for (; choice < CHOICES; choice++) {
        s->fade = hessian_choices[choice][0];
        s->shift = hessian_choices[choice][1];
        if (solve_qp(s)) break;
    }
    return choice;
}

/* Small steps that no longer shrink are rounding noise. */
static int has_converged(const mpc_solver *s, real size, real last) {
    return size <= MPC_TOLERANCE || (size >= STUCK * last && (size <= 30 * MPC_TOLERANCE || is_rounding(s)));
}

/* Whether rows with room to spare have multipliers worth more than the whole plan. A wild state leaves
 * such, and sweeps would take very long to wear them down. */
static int is_wound_up(const mpc_solver *s) {
    real worth = 0;
    EACH(t, T + 1) EACH(r, ROWS) worth += s->plan.nu[t][r] * larger(0, -s->residual.nu[t][r]);
    return worth > absolute(s->cost);
}

/* As `descend`, in Gauss-Newton iterations of bounded work. They can't show that rows are infeasible.
 * A warm start that is of no use stalls at once, so that a cold one follows. */
static mpc_status approach(mpc_solver *s, int most) {
    real last = INFINITY, trusted = s->is_warm ? TRUSTED_WARM : TRUSTED_COLD;
    memset(&s->weights, 0, sizeof s->weights);
    while (s->iterations < most) {
        real size, alpha = 1;
        int found, converged;
        if (!evaluate(s, 0, 1)) return MPC_NOT_FINITE;
        if (s->is_warm && s->iterations == 0 && (s->is_stuck || is_wound_up(s))) return MPC_STALLED;
        measure_scales(s);
        s->hard_price = first_price(s);
        s->iterations++;
        if ((found = approach_qp(s)) < 0) continue;
        size = step_size(s) * (1 + s->shift);
        converged = found && !breaks_hard_row(s) && (has_converged(s, size, last) || (MPC_IS_QUADRATIC && s->shift == 0));
        if (size < trusted && s->shift == 0) trusted = REAL(0.9) * size;
        else if (!converged && !MPC_IS_QUADRATIC)
            alpha = line_search(s, !s->is_warm && s->iterations == 1 && size > 1 && meets_rows(s) ? BLIND : 1);
        take_step(s, alpha);
        s->is_stuck = alpha == 0 && size > TRUSTED_COLD;
        if (converged) return MPC_SOLVED;
        last = size;
    }
    return MPC_MAX_ITERATIONS;
}

/* Improves the plan until it has converged, or s->iterations has reached `most`. */
static mpc_status descend(mpc_solver *s, int most) {
    const int best = MPC_EXACT_HESSIAN ? 0 : GAUSS_NEWTON;
    int first = best, raises = 0;
    /* Small steps are taken on trust for as long as they shrink: the merit can refuse good ones. */
    real last = INFINITY, trusted = s->is_warm ? TRUSTED_WARM : TRUSTED_COLD;
    if (s->max_sweeps > 0) return approach(s, most);
    memset(&s->weights, 0, sizeof s->weights);
    s->hard_price = 0;
    while (s->iterations < most) {
        real size, alpha = 1;
        int choice, converged, blind, broken;
        if (!evaluate(s, 0, 1)) return MPC_NOT_FINITE;
        measure_scales(s);
        if (s->hard_price == 0) s->hard_price = first_price(s);
        choice = find_step(s, first);
        if (choice == CHOICES) return MPC_STALLED;
        size = step_size(s) * (1 + s->shift);
        broken = breaks_hard_row(s);
        s->iterations++;
        converged = has_converged(s, size, last) || (MPC_IS_QUADRATIC && s->iterations == most);
        /* A long step from a cold start overshoots, which matters if no other follows. */
        blind = !s->is_warm && most == 1 && size > 1 && meets_rows(s);
        if (size < trusted && choice <= (s->is_warm ? GAUSS_NEWTON : best)) trusted = REAL(0.9) * size;
        else if (!converged && !MPC_IS_QUADRATIC) alpha = line_search(s, blind ? BLIND : 1);
        s->is_rugged |= !s->is_warm && choice > best && alpha < SHORT;
        take_step(s, alpha);
        if (converged || (alpha == 0 && first != best) || (alpha == 0 && !MPC_EXACT_HESSIAN)) {
            if (!broken) return converged || has_converged(s, size, 0) ? MPC_SOLVED : MPC_STALLED;
            if (raises++ == PRICE_RAISES) return MPC_INFEASIBLE;
            s->hard_price *= 100;
            /* One iteration is to solve a problem that is one QP, or to find that it has no solution. */
            s->iterations -= MPC_IS_QUADRATIC;
            size = INFINITY;
            trusted = TRUSTED_COLD;
        }
        /* After a short step the multipliers are poor, and with them the exact Hessian. */
        first = alpha < TINY ? GAUSS_NEWTON : best;
        last = size;
    }
    return MPC_MAX_ITERATIONS;
}
