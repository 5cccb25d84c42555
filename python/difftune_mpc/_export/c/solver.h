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
    /* After these three, the control is that of the last good plan. */
    MPC_INFEASIBLE,
    MPC_STALLED,
    MPC_NOT_FINITE
} mpc_status;

/* A plan with its multipliers; or a step, or the residuals, which have the same shape. */
typedef struct {
    mpc_real z[MPC_HORIZON + 1][MPC_PLAN_STATES + MPC_NU];
    mpc_real lam[MPC_HORIZON + 1][MPC_PLAN_STATES];
    mpc_real nu[MPC_HORIZON + 1][MPC_ROWS + 1];
} mpc_point;

typedef struct {
    /* You may change these between solves. mpc_reset gives them their exported values.
     * A bound may be infinite. */
    mpc_real parameters[MPC_PARAMETERS + 1];
    /* The time between solves in stages of the horizon, or 0 if the solver is to guess it. */
    mpc_real period;
    /* The control that was applied last, if there was one. Each solve sets both. */
    mpc_real previous[MPC_NU];
    int has_previous;

    /* Of the last solve; after a failure, the plan is the last good one, from which the next goes on.
     * plan.z[t] begins with the state at stage t, and ends with its control. */
    int iterations;
    mpc_point plan;

    /* The rest is the solver's own. */
    int is_warm, has_good, is_rugged, since_cold;
    unsigned long saturated, calm;
    mpc_real least_cost;
    mpc_real age, good[MPC_HORIZON][MPC_NU];
    const mpc_real *x_ref, *u_ref;
    mpc_real inputs[MPC_HORIZON + 1][MPC_STAGE_INPUTS + 1], work[MPC_WORK + 1];
    mpc_real cost, hard_price, prices[MPC_HORIZON + 1][MPC_ROWS + 1][2];
    mpc_point residual, step, trial, weights, kept;
    mpc_real dynamics[MPC_HORIZON][MPC_PLAN_STATES + MPC_NU][MPC_PLAN_STATES];
    mpc_real slopes[MPC_HORIZON + 1][MPC_SLOPES + 1];
    mpc_real hessians[1 + MPC_EXACT_HESSIAN][MPC_HORIZON + 1][MPC_CURVATURES + 1];
    mpc_real fade, shift, level;
    mpc_real size[MPC_PLAN_STATES + MPC_NU], curvature[MPC_PLAN_STATES + MPC_NU];
    mpc_real stiffness[MPC_ROWS + 1], centres[MPC_HORIZON + 1][MPC_ROWS + 1];
    unsigned char pieces[MPC_HORIZON + 1][MPC_ROWS + 1];
    mpc_real values[MPC_HORIZON + 1][MPC_PLAN_STATES][MPC_PLAN_STATES];
    mpc_real gains[MPC_HORIZON][MPC_NU][MPC_PLAN_STATES + MPC_NU];
    mpc_real product[MPC_PLAN_STATES + MPC_NU][MPC_PLAN_STATES];
    mpc_real matrix[MPC_PLAN_STATES + MPC_NU][MPC_PLAN_STATES + MPC_NU];
} mpc_solver;

/* Makes a solver ready for its first solve. */
void mpc_reset(mpc_solver *solver);

/* Plans from the state x0, and writes the control to u0: always finite, within its hard bounds,
 * and within its hard rates unless those bounds forbid it.
 * x_ref has MPC_HORIZON + 1 rows of MPC_REFERENCES, and u_ref has MPC_HORIZON rows of MPC_NU; either
 * may be NULL for zeros. With max_iterations below 1, the limit is that of the exported controller.
 * To leave a poor local minimum, a solve may then add two cold ones, each of up to that many
 * iterations, which `iterations` does not count. */
mpc_status mpc_solve(mpc_solver *solver, const mpc_real *x0, const mpc_real *x_ref,
                     const mpc_real *u_ref, int max_iterations, mpc_real *u0);

#ifdef __cplusplus
}
#endif
#endif
