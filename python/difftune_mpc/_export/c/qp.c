/* The QP of one step, by a method of multipliers on a Riccati recursion.
 *
 * With the last round's multiplier c and a penalty rho, a row of the value g has the multiplier
 * nu(y) of y = c + rho g: 0 while it is inactive, y while it is held, and its price once exceeded.
 * On fixed pieces the QP is one recursion, and mostly the last solve's pieces are the right ones.
 * In `step` and `trial`, the part `nu` holds each row's G dz. */

enum { INACTIVE, HELD, EXCEEDED };
enum { FULL_STEPS = 8, PIECE_CHANGES = 60 + T, ROUNDS = 12 };
/* Penalties relative to a row's stiffness. Rows on the states of successive stages are nearly
 * dependent, and take a higher one. The next iteration mends its rounding, if there is a next. */
#define STIFF (ROWS_ON_STATES > 0 && !MPC_IS_QUADRATIC)
#define USUAL_LEVEL BY_PRECISION(1e3, STIFF ? 1e12 : 1e8)
#define HIGHEST_LEVEL BY_PRECISION(1e5, STIFF ? 1e13 : 1e12)

static real penalty(const mpc_solver *s, int t, int r) { return s->level * stiffness_at(s, t, r); }

/* That of the sweeps in split.c, during which the level is zero. */
static real split_penalty(const mpc_solver *s, int t, int r) {
    return stiffness_at(s, t, r) * (s->pieces[t][r] == INACTIVE ? IDLE_ROW : 1) * (row_on_controls[r] ? 1 : REAL(STATE_ROW));
}

/* A hard row has a price too, unless it is on the controls alone. So every QP has a solution. */
static real linear_price(const mpc_solver *s, int t, int r) {
    const real own = s->prices[t][r][0];
    return isfinite(own) || row_on_controls[r] ? own : s->hard_price * MATH(sqrt)(stiffness_at(s, t, r));
}

static int piece_at(const mpc_solver *s, int t, int r, real y) {
    return at_most(y, 0) ? INACTIVE : y <= linear_price(s, t, r) ? HELD : EXCEEDED;
}

static real shifted(const mpc_solver *s, int t, int r, real slope) {
    return s->centres[t][r] + penalty(s, t, r) * (s->residual.nu[t][r] + slope);
}

/* The slope of nu(y) on a piece. */
static real share(const mpc_solver *s, int t, int r, int piece) {
    const real quadratic = s->prices[t][r][1];
    return piece == EXCEEDED ? quadratic / (quadratic + penalty(s, t, r)) : REAL(piece == HELD);
}

static real multiplier(const mpc_solver *s, int t, int r, int piece, real y) {
    const real corner = piece == EXCEEDED ? linear_price(s, t, r) : 0;
    return piece == INACTIVE ? 0 : corner + (y - corner) * share(s, t, r, piece);
}

static real hessian_entry(const mpc_solver *s, int t, int e) {
    const real others = s->fade > 0 ? s->fade * s->hessians[MPC_EXACT_HESSIAN][t][e] : 0;
    return s->hessians[0][t][e] + others;
}

/* The lower triangle of H + G' W G + F' P F at stage t. */
static void load_matrix(mpc_solver *s, int t) {
    memset(QP.matrix, 0, sizeof QP.matrix);
    if (t < T) {
        EACH(j, NZ) {
            real sum[NX] = {0};
            EACH(k, NX) {
                const real slope = s->dynamics[t][j][k];
                if (slope == 0) continue;
                UNROLLED EACH(i, NX) sum[i] += slope * QP.values[t + 1][k][i];
            }
            UNROLLED EACH(i, NX) QP.product[j][i] = sum[i];
        }
        EACH(i, NZ) EACH(j, i + 1) QP.matrix[i][j] = dot(s->dynamics[t][i], QP.product[j]);
    }
    EACH(e, MPC_CURVATURES) QP.matrix[hessian_row[e]][hessian_column[e]] += hessian_entry(s, t, e);
    EACH(j, NZ) QP.matrix[j][j] += s->shift * s->curvature[j];
    EACH(r, ROWS) if (s->pieces[t][r] != INACTIVE || s->level == 0) {
        const real weight = s->level == 0 ? split_penalty(s, t, r) : penalty(s, t, r) * share(s, t, r, s->pieces[t][r]);
        for (int a = row_start[r]; a < row_start[r + 1]; a++)
            for (int b = row_start[r]; b <= a; b++)
                QP.matrix[slope_column[a]][slope_column[b]] += weight * s->slopes[t][a] * s->slopes[t][b];
    }
}

/* Eliminates the controls, last first. gains[t][j] gets control j's row of the matrix over its
 * pivot, and at its own place one over the pivot. Returns whether the problem is convex. */
static int factor(mpc_solver *s) {
    for (int t = T; t >= 0; t--) {
        load_matrix(s, t);
        for (int k = t < T ? NZ - 1 : 0; k >= NX; k--) {
            real *const gain = QP.gains[t][k - NX];
            const real *const row = QP.matrix[k];
            if (!(row[k] > 0 && isfinite(row[k]))) return 0;
            gain[k] = 1 / row[k];
            EACH(i, k) {
                const real ratio = gain[i] = row[i] * gain[k];
                EACH(j, i + 1) QP.matrix[i][j] -= ratio * row[j];
            }
        }
        EACH(i, NX) EACH(j, i + 1) QP.values[t][i][j] = QP.values[t][j][i] = QP.matrix[i][j];
    }
    return 1;
}

/* Turns the gradient and the rows' forces in `trial` into the step that removes them and the defects. */
static void sweep(mpc_solver *s) {
    mpc_point *const d = &QP.trial;
    for (int t = T; t >= 0; t--) {
        real *const q = d->z[t], ahead[NX];
        EACH(e, MPC_SLOPES) q[slope_column[e]] += s->slopes[t][e] * d->nu[t][slope_row[e]];
        if (t < T) {
            EACH(i, NX) ahead[i] = d->lam[t + 1][i] + dot(QP.values[t + 1][i], s->residual.lam[t + 1]);
            EACH(j, NZ) q[j] += dot(s->dynamics[t][j], ahead);
            for (int k = NZ - 1; k >= NX; k--) EACH(i, k) q[i] -= QP.gains[t][k - NX][i] * q[k];
        }
        memcpy(d->lam[t], q, sizeof d->lam[t]);
    }
    EACH(i, NX) d->z[0][i] = 0;
    EACH(t, T + 1) {
        real *const z = d->z[t];
        for (int k = NX; k < NZ; k++) {
            z[k] = t < T ? -z[k] * QP.gains[t][k - NX][k] : 0;
            EACH(i, t < T ? k : 0) z[k] -= QP.gains[t][k - NX][i] * z[i];
        }
        EACH(i, NX) d->lam[t][i] += dot(QP.values[t][i], z);
        EACH(r, ROWS) d->nu[t][r] = 0;
        EACH(e, MPC_SLOPES) d->nu[t][slope_row[e]] += s->slopes[t][e] * z[slope_column[e]];
        EACH(i, t < T ? NX : 0) {
            real sum = s->residual.lam[t + 1][i];
            UNROLLED EACH(j, NZ) sum += s->dynamics[t][j][i] * z[j];
            d->z[t + 1][i] = sum;
        }
    }
}

/* Puts into `trial` the step that is best on the present pieces. */
static void solve_on_pieces(mpc_solver *s) {
    memcpy(QP.trial.z, s->residual.z, sizeof QP.trial.z);
    EACH(t, T + 1) EACH(r, ROWS)
        QP.trial.nu[t][r] = multiplier(s, t, r, s->pieces[t][r], shifted(s, t, r, 0)) - s->plan.nu[t][r];
    sweep(s);
}

/* Puts into `trial` the shortest way from the last evaluation back to the dynamics and the held rows. */
static void solve_for_correction(mpc_solver *s) {
    memset(QP.trial.z, 0, sizeof QP.trial.z);
    EACH(t, T + 1) EACH(r, ROWS)
        QP.trial.nu[t][r] = s->pieces[t][r] == HELD ? penalty(s, t, r) * larger(0, s->residual.nu[t][r]) : 0;
    sweep(s);
}

/* The share of the way from `step` to `trial` at which the piecewise quadratic cost is least. */
static real exact_search(const mpc_solver *s) {
    real curvature = 0, low = 0, high = 1;
    EACH(t, T + 1) {
        real d[NZ];
        EACH(j, NZ) d[j] = QP.trial.z[t][j] - QP.step.z[t][j];
        EACH(j, NZ) curvature += s->shift * s->curvature[j] * d[j] * d[j];
        EACH(e, MPC_CURVATURES) {
            const int i = hessian_row[e], j = hessian_column[e];
            curvature += REAL(i == j ? 1 : 2) * hessian_entry(s, t, e) * d[i] * d[j];
        }
    }
    EACH(halving, BY_PRECISION(20, 44)) {
        const real alpha = (low + high) / 2;
        real slope = (alpha - 1) * curvature;
        EACH(t, T + 1) EACH(r, ROWS) {
            const real end = QP.trial.nu[t][r], change = end - QP.step.nu[t][r];
            const real y = shifted(s, t, r, QP.step.nu[t][r] + alpha * change);
            slope += change * (multiplier(s, t, r, piece_at(s, t, r, y), y) -
                               multiplier(s, t, r, s->pieces[t][r], shifted(s, t, r, end)));
        }
        if (slope > 0) high = alpha;
        else low = alpha;
    }
    /* The far side, so that a row which blocks the way changes its piece. */
    return high;
}

/* Takes the pieces from the step, and returns whether any has changed. */
static int review_pieces(mpc_solver *s) {
    int changed = 0;
    EACH(t, T + 1) EACH(r, ROWS) {
        const int piece = piece_at(s, t, r, shifted(s, t, r, QP.step.nu[t][r]));
        changed |= piece != s->pieces[t][r];
        s->pieces[t][r] = (unsigned char)piece;
    }
    return changed;
}

/* One round. Returns 1 if the pieces have settled, 0 if not, and -1 if the QP is not convex. */
static int minimise(mpc_solver *s, int with_search) {
    EACH(change, with_search ? PIECE_CHANGES : FULL_STEPS) {
        real alpha;
        if (!factor(s)) return -1;
        solve_on_pieces(s);
        alpha = with_search ? exact_search(s) : 1;
        EACH(t, alpha < 1 ? T + 1 : 0) {
            EACH(j, NZ) QP.trial.z[t][j] += (alpha - 1) * (QP.trial.z[t][j] - QP.step.z[t][j]);
            EACH(r, ROWS) QP.trial.nu[t][r] += (alpha - 1) * (QP.trial.nu[t][r] - QP.step.nu[t][r]);
        }
        QP.step = QP.trial;
        if (!review_pieces(s)) return 1;
    }
    return 0;
}

static real row_size(const mpc_solver *s, int t, int r) {
    real size = 0;
    for (int e = row_start[r]; e < row_start[r + 1]; e++)
        size += absolute(s->slopes[t][e]) * s->size[slope_column[e]];
    return size;
}

/* Makes the multipliers the new centres. Returns by how much the rows miss, relative to their size. */
static real end_round(mpc_solver *s) {
    real miss = 0;
    EACH(r, ROWS) EACH(t, T + 1) if (s->pieces[t][r] != INACTIVE || s->centres[t][r] > 0) {
        const real nu = multiplier(s, t, r, s->pieces[t][r], shifted(s, t, r, QP.step.nu[t][r]));
        miss = larger(miss, absolute(nu - s->centres[t][r]) / (penalty(s, t, r) * row_size(s, t, r)));
        s->centres[t][r] = nu;
    }
    return miss;
}

/* Starts from the plan's multipliers. */
static void guess_pieces(mpc_solver *s) {
    s->level = USUAL_LEVEL;
    EACH(t, T + 1) EACH(r, ROWS) {
        s->centres[t][r] = s->plan.nu[t][r];
        s->pieces[t][r] = (unsigned char)piece_at(s, t, r, s->plan.nu[t][r] * REAL(1.0001));
    }
}

static int is_step_finite(const mpc_solver *s) { return all_finite(QP.step.z[T], NX) && all_finite(QP.step.lam[0], NX); }

/* Finds `step`, with the new multipliers in `centres`. Returns whether the QP is convex. */
static int solve_qp(mpc_solver *s) {
    int with_search = 0;
    guess_pieces(s);
    EACH(round, ROUNDS) {
        const int settled = minimise(s, with_search);
        if (settled < 0) return 0;
        if (!settled && !with_search) {
            /* Full steps cycle. From a low penalty on, searching along them converges. */
            with_search = 1;
            s->level = 10;
        } else {
            const real miss = end_round(s), enough = MPC_TOLERANCE + REAL(0.01) * step_size(s);
            if (s->level >= USUAL_LEVEL && miss <= enough) break;
            s->level = smaller(100 * s->level, HIGHEST_LEVEL);
        }
        if (with_search) review_pieces(s);
    }
    return is_step_finite(s);
}
