/* Compile this with mpc.c and run it on the target. It solves from recorded inputs, and returns 0
 * if the controls are those of the Python controller. Define MPC_NO_MAIN to call it yourself. */

#include <math.h>

#include "mpc.h"
#include "records.h"

/* Returns the number of the first step that is wrong, counted from 1, or 0. */
int mpc_self_test(mpc_solver *solver);

int mpc_self_test(mpc_solver *solver) {
    mpc_real y[MPC_SIGNALS], u[MPC_NU];
    const int most = MPC_STEP_ITERATIONS > 0 ? MPC_ITERATIONS : 0;
    mpc_start(solver, RECORDED_HAS_PREVIOUS ? recorded_previous : 0, RECORDED_STEPS > 0 ? recorded_start : 0);
    solver->period = recorded_period[0];
    solver->max_sweeps = 0;
    for (int k = 0; k < RECORDED_STEPS; k++) {
        const mpc_real *const x_ref = recorded_x_ref + k * RECORDED_X_REF;
        const mpc_real *const u_ref = recorded_u_ref + k * RECORDED_U_REF;
        if (mpc_step(solver, recorded_y + k * MPC_SIGNALS, x_ref, u_ref, most, u) != MPC_SOLVED) return k + 1;
        for (int j = 0; j < MPC_NU; j++) {
            const mpc_real error = u[j] - recorded_u[k * MPC_NU + j];
            if (!(error <= recorded_slack[j] && -error <= recorded_slack[j])) return k + 1;
        }
    }
    /* A compiler option such as -ffast-math would remove the guard against NaN. */
    for (int i = 0; i < MPC_SIGNALS; i++) y[i] = (mpc_real)NAN;
    mpc_start(solver, 0, 0);
    return mpc_step(solver, y, 0, 0, 1, u) == MPC_NOT_FINITE ? 0 : RECORDED_STEPS + 1;
}

#ifndef MPC_NO_MAIN
#include <stdio.h>

int main(void) {
    static mpc_solver solver;
    const int wrong = mpc_self_test(&solver);
    if (wrong) printf("The self-test failed at step %d.\n", wrong);
    else printf("The self-test passed.\n");
    return wrong != 0;
}
#endif
