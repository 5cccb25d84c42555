/* The QP of an iteration of bounded work: two factorisations, and a set number of sweeps.
 *
 * It tries the last solve's pieces. If they are wrong, it turns to the alternating direction method
 * of multipliers, with each row's y in `centres`. A change of pieces that is cut short can be
 * anywhere, while each of these sweeps comes nearer. A Runner has the same method. */

/* As `multiplier`, for any piece, and with the penalty of the sweeps. */
static real split_multiplier(const mpc_solver *s, int t, int r, real y) {
    real corner, quadratic;
    if (at_most(y, 0)) return 0;
    corner = linear_price(s, t, r), quadratic = s->prices[t][r][1];
    return y <= corner ? y : corner + (y - corner) * quadratic / (quadratic + split_penalty(s, t, r));
}

/* Goes on from the step on the wrong pieces. Returns whether the QP is convex. */
static int split(mpc_solver *s) {
    s->level = 0;
    EACH(t, T + 1) EACH(r, ROWS) {
        const real nu = s->plan.nu[t][r], g = s->residual.nu[t][r];
        const real excess = nu > linear_price(s, t, r) ? larger(0, g) : 0;
        if (nu > 0) s->pieces[t][r] = HELD;
        s->centres[t][r] = nu + split_penalty(s, t, r) * (nu > 0 ? excess : smaller(0, g + QP.step.nu[t][r]));
    }
    if (!factor(s)) return 0;
    EACH(k, s->max_sweeps) {
        memcpy(QP.trial.z, s->residual.z, sizeof QP.trial.z);
        EACH(t, T + 1) EACH(r, ROWS) {
            const real y = s->centres[t][r], nu = split_multiplier(s, t, r, y);
            const real pull = nu - y + split_penalty(s, t, r) * s->residual.nu[t][r];
            QP.trial.nu[t][r] = nu + pull - s->plan.nu[t][r];
            s->centres[t][r] += RELAXATION * pull;
        }
        sweep(s);
        EACH(t, T + 1) EACH(r, ROWS) s->centres[t][r] += RELAXATION * split_penalty(s, t, r) * QP.trial.nu[t][r];
    }
    QP.step = QP.trial;
    EACH(t, T + 1) EACH(r, ROWS) s->centres[t][r] = split_multiplier(s, t, r, s->centres[t][r]);
    return is_step_finite(s);
}

/* Returns 1 if the QP is solved, 0 if it is only approached, and -1 if there is no step. A Hessian
 * that is not convex gets a larger shift, which lasts into the next iteration. */
static int approach_qp(mpc_solver *s) {
    const int choice = s->choice < GAUSS_NEWTON ? GAUSS_NEWTON : s->choice > CHOICES - 2 ? CHOICES - 2 : s->choice;
    s->fade = 0;
    s->shift = hessian_choices[choice][1];
    s->choice = choice - 1;
    guess_pieces(s);
    if (factor(s)) {
        solve_on_pieces(s);
        QP.step = QP.trial;
        if (!review_pieces(s) && is_step_finite(s)) return end_round(s) <= MPC_TOLERANCE + REAL(0.01) * step_size(s);
    } else {
        memset(QP.step.nu, 0, sizeof QP.step.nu);
        s->shift = hessian_choices[s->choice = choice + 1][1];
    }
    if (split(s)) return 0;
    s->choice = choice + 2;
    return -1;
}
