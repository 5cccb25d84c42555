#ifndef MPC_H_INCLUDED
#define MPC_H_INCLUDED

#include "sizes.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef enum {
    MPC_SOLVED = 0,
    /* The iterations ran out. The control is that of the best plan so far. */
    MPC_MAX_ITERATIONS,
    /* After these, the control is that of the last good plan. */
    MPC_INFEASIBLE,
    MPC_STALLED,
    MPC_NOT_FINITE,
    /* A lag, a delay and an estimator serve only the period that they were exported for. */
    MPC_WRONG_PERIOD
} mpc_status;

/* A plan with its multipliers; or a step, or the residuals, which have the same shape. */
typedef struct {
    mpc_real z[MPC_HORIZON + 1][MPC_PLAN_STATES + MPC_NU];
    mpc_real lam[MPC_HORIZON + 1][MPC_PLAN_STATES];
    mpc_real nu[MPC_HORIZON + 1][MPC_ROWS + 1];
} mpc_point;

#if MPC_HAS_FILTER
#define MPC_ESTIMATES (MPC_NX + MPC_DISTURBANCES)
typedef struct {
    mpc_real factors[MPC_ESTIMATES * MPC_ESTIMATES], drift[3 * MPC_DISTURBANCES * (MPC_SIGNALS + MPC_NX) + 1];
    mpc_real scales[MPC_NX + MPC_NU], paces[2], usual[MPC_SIGNALS], parameters[MPC_PARAMETERS];
    /* Where the noise was worked out. */
    mpc_real start[MPC_NX];
    int strikes[MPC_SIGNALS], is_known, has_noise, is_running;
} mpc_filter;
#endif

#if MPC_TARGET_ROWS
typedef struct {
    mpc_real w[MPC_NX + MPC_NU], multipliers[MPC_TARGET_ROWS];
    mpc_real drift; /* how far from a steady state it came to rest */
    int unfinished;
    unsigned char holds[MPC_TARGET_ROWS];
} mpc_steady;

typedef struct {
    /* The solution, and an unfinished search for a better one from the start of that number. */
    mpc_steady last, rival;
    mpc_real reference[MPC_NX + MPC_NU], units[MPC_SHIFTS], shift[MPC_SHIFTS];
    int is_warm, rival_start;
} mpc_target;
#endif

typedef struct {
    /* You may change these between solves. mpc_start and mpc_reset give them their exported values.
     * A bound may be infinite. */
    mpc_real parameters[MPC_PARAMETERS + MPC_SUPPLIED];
    /* The time between solves in stages of the horizon, or 0 if the solver is to guess it. */
    mpc_real period;
    /* If positive, this bounds the work of an iteration, as the comment at the top says. */
    int max_sweeps;
    /* The control that was applied last, if there was one. Each solve sets both. */
    mpc_real previous[MPC_NU];
    int has_previous;

    /* Of the last solve; after a failure, the plan is the last good one, from which the next goes on.
     * plan.z[t] begins with the state at stage t, and ends with its control. */
    int iterations;
    mpc_point plan;
#if MPC_HAS_FILTER
    /* The state, and then the disturbances. That of a parameter is what is added to it. */
    mpc_real estimate[MPC_ESTIMATES];
#endif

    /* The rest is the solver's own. */
    int is_warm, has_good, is_rugged, is_stuck, since_cold, choice;
    unsigned long saturated, calm;
    mpc_real least_cost;
    mpc_real age, good[MPC_HORIZON][MPC_NU];
    const mpc_real *x_ref, *u_ref;
    mpc_real inputs[MPC_HORIZON + 1][MPC_STAGE_INPUTS + 1], work[MPC_WORK + 1];
    mpc_real cost, hard_price, prices[MPC_HORIZON + 1][MPC_ROWS + 1][2];
    mpc_point residual, weights, kept;
    mpc_real dynamics[MPC_HORIZON][MPC_PLAN_STATES + MPC_NU][MPC_PLAN_STATES];
    mpc_real slopes[MPC_HORIZON + 1][MPC_SLOPES + 1];
    mpc_real hessians[1 + MPC_EXACT_HESSIAN][MPC_HORIZON + 1][MPC_CURVATURES + 1];
    mpc_real fade, shift, level, extent;
    mpc_real size[MPC_PLAN_STATES + MPC_NU], curvature[MPC_PLAN_STATES + MPC_NU];
    mpc_real stiffness[MPC_ROWS + 1], centres[MPC_HORIZON + 1][MPC_ROWS + 1];
    unsigned char pieces[MPC_HORIZON + 1][MPC_ROWS + 1];
#if MPC_HAS_FRONT
    int has_moved;
    mpc_real sent[MPC_DELAY + 2][MPC_NU], levels[MPC_NU], first[MPC_OWN_STATES];
    mpc_real own_x_ref[(MPC_HORIZON + 1) * MPC_REFERENCES], own_u_ref[MPC_HORIZON * MPC_NU];
#endif
#if MPC_HAS_FILTER
    mpc_filter filter;
#endif
#if MPC_TARGET_ROWS
    mpc_target target;
#endif
    union {
        struct {
            mpc_point step, trial;
            mpc_real values[MPC_HORIZON + 1][MPC_PLAN_STATES][MPC_PLAN_STATES];
            mpc_real gains[MPC_HORIZON][MPC_NU][MPC_PLAN_STATES + MPC_NU];
            mpc_real product[MPC_PLAN_STATES + MPC_NU][MPC_PLAN_STATES];
            mpc_real matrix[MPC_PLAN_STATES + MPC_NU][MPC_PLAN_STATES + MPC_NU];
        } qp;
        mpc_real front[MPC_SCRATCH + 1];
    } shared;
} mpc_solver;

/* Makes a solver ready for its first step, with the exported parameters and period. u_prev is the
 * control that is being applied, and an estimator starts at x0. Either may be NULL. Without x0, it
 * starts from the first reading. */
void mpc_start(mpc_solver *solver, const mpc_real *u_prev, const mpc_real *x0);

/* Takes in the MPC_SIGNALS readings y, and then does as mpc_solve. With an estimator, NaN is a signal
 * that has no new reading. Without one, y is the state. Call it once in each control period. */
mpc_status mpc_step(mpc_solver *solver, const mpc_real *y, const mpc_real *x_ref, const mpc_real *u_ref,
                    int max_iterations, mpc_real *u0);

/* Makes a solver ready for its first solve. */
void mpc_reset(mpc_solver *solver);

/* Plans from the state x0, and writes the control to u0: always finite, within its hard bounds,
 * and within its hard rates unless those bounds forbid it. It passes over an estimator.
 * x_ref has MPC_HORIZON + 1 rows of MPC_REFERENCES, and u_ref has MPC_HORIZON rows of MPC_NU; either
 * may be NULL for zeros. With max_iterations below 1, the limit is the exported one.
 * If that is not a Runner's, a solve may leave a poor local minimum by two cold ones, each of up to that many
 * iterations, which `iterations` does not count. */
mpc_status mpc_solve(mpc_solver *solver, const mpc_real *x0, const mpc_real *x_ref,
                     const mpc_real *u_ref, int max_iterations, mpc_real *u0);

#ifdef __cplusplus
}
#endif
#endif
