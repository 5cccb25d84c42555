/* The problem's functions over all stages. */

/* What the generated functions read, and what they write. They leave out the entries that are
 * always zero. */
enum { IN_Z, IN_LAM, IN_NU, IN_X_REF, IN_U_REF, IN_PREVIOUS, IN_PARAMETERS, IN_STAGE, INS };
enum { OUT_COST, OUT_NEXT, OUT_ROWS, OUT_GRADIENT, OUT_DYNAMICS, OUT_SLOPES, OUT_HESSIAN, OUTS };
typedef void generated(const real *const *in, real *const *out, real *work);

static const real zeros[NZ + MPC_REFERENCES] = {0};

static void call(mpc_solver *s, generated *function, int t, const real *z, real *const *out) {
    /* Whether there is a previous control, and the share by which the first move is discounted. */
    const real previous[2] = {REAL(t > 0 || s->has_previous),
                              t == 0 && s->period > 0 ? 1 - 1 / s->period : 0};
    const real *in[INS];
    in[IN_Z] = z;
    in[IN_LAM] = s->plan.lam[t < T ? t + 1 : T];
    in[IN_NU] = s->plan.nu[t];
    in[IN_X_REF] = s->x_ref ? s->x_ref + t * MPC_REFERENCES : zeros;
    in[IN_U_REF] = s->u_ref && t < T ? s->u_ref + t * NU : zeros;
    in[IN_PREVIOUS] = previous;
    in[IN_PARAMETERS] = s->parameters;
    in[IN_STAGE] = s->inputs[t];
    function(in, out, s->work);
}

static int holds(const mpc_solver *s, int t, int r) {
    return row_holds[t * ROWS + r] && (t > 0 || s->has_previous || !row_is_rate[r]);
}

/* Brings all that depends on the parameters alone up to date. */
static void read_parameters(mpc_solver *s) {
    EACH(t, T + 1) {
        real *const out[1] = {&s->prices[t][0][0]};
        EACH(k, MPC_STAGE_INPUTS) {
            const int at = k * (T + 1) + t;
            s->inputs[t][k] = input_entry[at] < 0 ? input_value[at] : s->parameters[input_entry[at]];
        }
        /* A hard row has an infinite price. */
        EACH(r, ROWS) s->prices[t][r][0] = INFINITY;
        call(s, write_prices, t, zeros, out);
    }
}

/* Moves u within its hard rates of any `previous` control, and then into its hard bounds. */
static void clip_control(mpc_solver *s, real *u, const real *previous) {
    real bounds[NU][4], z[NZ] = {0};
    real *const out[1] = {&bounds[0][0]};
    EACH(j, previous ? NX - MPC_OWN_STATES : 0) z[MPC_OWN_STATES + j] = previous[j];
    call(s, write_bounds, 0, z, out);
    EACH(j, NU) for (int k = previous ? 0 : 2; k < 4; k += 2)
        u[j] = smaller(larger(u[j], bounds[j][k]), bounds[j][k + 1]);
}

/* Sets the cost, the defects and the rows at plan + alpha * step, and with `derivatives` also the
 * QP's matrices and the Lagrangian's gradient. Returns whether all that is finite. */
static int evaluate(mpc_solver *s, real alpha, int derivatives) {
    int finite = 1;
    s->cost = 0;
    EACH(t, T + 1) {
        real z[NZ], cost = 0, *const r = s->residual.z[t], *out[OUTS];
        const int next = t < T ? t + 1 : 0;
        unsigned char is_off[ROWS + 1];
        EACH(j, NZ) z[j] = s->plan.z[t][j] + (alpha > 0 ? alpha * QP.step.z[t][j] : 0);
        if (derivatives) memset(r, 0, sizeof s->residual.z[t]);
        out[OUT_COST] = &cost;
        out[OUT_NEXT] = s->residual.lam[next];
        out[OUT_ROWS] = s->residual.nu[t];
        out[OUT_GRADIENT] = r;
        out[OUT_DYNAMICS] = &s->dynamics[t < T ? t : 0][0][0];
        out[OUT_SLOPES] = s->slopes[t];
        out[OUT_HESSIAN] = s->hessians[0][t];
        if (derivatives) call(s, t < T ? write_derivatives : write_last_derivatives, t, z, out);
        else call(s, t < T ? write_values : write_last_values, t, z, out);
        s->cost += cost;
        EACH(i, t < T ? NX : 0) {
            const real moved = alpha > 0 ? alpha * QP.step.z[next][i] : 0;
            s->residual.lam[next][i] -= s->plan.z[next][i] + moved;
        }
        /* An infinite bound makes no row. */
        EACH(row, ROWS) {
            is_off[row] = !holds(s, t, row) || at_most(s->residual.nu[t][row], -INFINITY);
            if (is_off[row]) s->residual.nu[t][row] = -1;
        }
        finite &= all_finite(s->residual.lam[next], NX) && all_finite(s->residual.nu[t], ROWS);
        if (!derivatives) continue;
#if MPC_EXACT_HESSIAN
        out[OUT_HESSIAN] = s->hessians[1][t];
        if (s->max_sweeps < 1) call(s, t < T ? write_curvature : write_last_curvature, t, z, out);
#endif
        EACH(i, NX) r[i] -= s->plan.lam[t][i];
        EACH(j, t < T ? NZ : 0) r[j] += dot(s->dynamics[t][j], s->plan.lam[next]);
        EACH(e, MPC_SLOPES) {
            if (is_off[slope_row[e]]) s->slopes[t][e] = 0;
            r[slope_column[e]] += s->slopes[t][e] * s->plan.nu[t][slope_row[e]];
        }
        finite &= all_finite(r, NZ);
    }
    return finite && isfinite(s->cost);
}

/* The first move has a control period, and the others a stage. So its rate row is this much stiffer. */
static real first_move(const mpc_solver *s, int t, int r) {
    return t == 0 && row_is_rate[r] && s->period > 0 ? s->period * s->period : 1;
}

static real stiffness_at(const mpc_solver *s, int t, int r) { return s->stiffness[r] * first_move(s, t, r); }

/* Adds to each variable's size a unit, for when it is near zero. That is at most 1, and at most the move
 * that would cost as much as the largest so far. Narrow bounds can make it a hundredth of that. */
static void add_units(mpc_solver *s) {
    real root[NZ], bound[NZ] = {0};
    EACH(j, NZ) {
        const real pull = larger(absolute(s->residual.z[T - 1][j]), absolute(s->residual.z[T][j]));
        root[j] = MATH(sqrt)(s->curvature[j]);
        s->extent = larger(s->extent, larger(s->size[j] * root[j], pull / root[j]));
    }
    EACH(r, ROWS) if (row_start[r + 1] - row_start[r] == 1 && s->slopes[T - 1][row_start[r]] != 0) {
        const int e = row_start[r], j = slope_column[e];
        bound[j] = larger(bound[j], absolute(s->plan.z[T - 1][j] - s->residual.nu[T - 1][r] / s->slopes[T - 1][e]));
    }
    EACH(j, NZ) {
        const real move = s->extent > 0 ? s->extent / root[j] : 1;
        s->size[j] += smaller(smaller(1, move), bound[j] > 0 ? larger(bound[j], move / 100) : move) + REAL(1e-18);
    }
}

/* Each variable's size, and the cost's curvature along each variable and each row. They make
 * tolerances and penalties independent of units. */
static void measure_scales(mpc_solver *s) {
    real own[NZ] = {0}, least = INFINITY;
    EACH(j, NZ) s->size[j] = 0;
    memset(QP.product, 0, sizeof QP.product);
    EACH(t, T + 1) {
        EACH(j, NZ) s->size[j] = larger(s->size[j], absolute(s->plan.z[t][j]));
        EACH(e, MPC_CURVATURES) if (hessian_row[e] == hessian_column[e]) {
            real *const most = &own[hessian_row[e]];
            *most = larger(*most, absolute(s->hessians[0][t][e]));
        }
    }
    /* A state's weight passes on to what drives it, here by the first and the last stage. */
    EACH(j, NZ) EACH(i, NX) {
        const real most = larger(absolute(s->dynamics[0][j][i]), absolute(s->dynamics[T - 1][j][i]));
        QP.product[j][i] = most * most;
    }
    memcpy(s->curvature, own, sizeof own);
    EACH(reach, 4) {
        real before[NX];
        memcpy(before, s->curvature, sizeof before);
        EACH(j, NZ) s->curvature[j] = own[j] + dot(QP.product[j], before);
    }
    EACH(j, NZ) if (s->curvature[j] > 0) least = smaller(least, s->curvature[j]);
    if (!isfinite(least)) least = 1;
    EACH(j, NZ) if (!(s->curvature[j] > 0)) s->curvature[j] = least;
    EACH(r, ROWS) {
        real most = 0;
        EACH(t, T + 1) {
            real compliance = 0;
            for (int e = row_start[r]; e < row_start[r + 1]; e++)
                compliance += s->slopes[t][e] * s->slopes[t][e] / s->curvature[slope_column[e]];
            most = larger(most, compliance * first_move(s, t, r));
        }
        s->stiffness[r] = most > REAL(1e-25) ? 1 / most : least;
    }
    add_units(s);
}

/* The largest entry of the step, each relative to its variable's size. */
static real step_size(const mpc_solver *s) {
    real most = 0;
    EACH(j, NZ) {
        real column = 0;
        EACH(t, T + 1) column = larger(column, absolute(QP.step.z[t][j]));
        most = larger(most, column / s->size[j]);
    }
    return most;
}

/* Whether the step is no more than the rounding of a model that works with numbers near 1. */
static int is_rounding(const mpc_solver *s) {
    int is_small = 1;
    EACH(t, T + 1) EACH(j, NZ) is_small &= absolute(QP.step.z[t][j]) <= BY_PRECISION(1e-5, 1e-13);
    return is_small;
}
