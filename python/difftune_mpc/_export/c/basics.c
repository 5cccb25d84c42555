#include <math.h>
#include <string.h>

#include "mpc.h"

typedef mpc_real real;
enum { T = MPC_HORIZON, NX = MPC_PLAN_STATES, NU = MPC_NU, NZ = NX + NU, ROWS = MPC_ROWS };

#if MPC_SINGLE
#define MATH(name) name##f
#define BY_PRECISION(single, twice) ((real)(single))
#else
#define MATH(name) name
#define BY_PRECISION(single, twice) (twice)
#endif
#define REAL(value) ((real)(value))
/* The comparison is signed, so that a count of 0 raises no warning. */
#define EACH(i, count) for (int i = 0; i < (int)(count); i++)

#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__OPTIMIZE_SIZE__)
#define UNROLLED _Pragma("GCC unroll 16")
#else
#define UNROLLED
#endif

/* The memory of the QP, which the estimator borrows between solves. */
#define QP s->shared.qp

static real absolute(real a) { return MATH(fabs)(a); }
/* These two pass over a NaN in b. */
static real larger(real a, real b) { return b > a ? b : a; }
static real smaller(real a, real b) { return b < a ? b : a; }
/* As a function, it may compare a value with itself. Some C libraries lack islessequal. */
static int at_most(real a, real b) { return a <= b; }

static int all_finite(const real *values, int count) {
    int finite = 1;
    EACH(i, count) finite &= isfinite(values[i]) != 0;
    return finite;
}

/* The whole turns that bring the angle `from` nearest to `to`. */
static real turns(real from, real to) {
    const real turn = REAL(6.283185307179586);
    return turn * MATH(floor)((to - from) / turn + REAL(0.5));
}

/* Whether the entries q of a and of b are about unit quaternions, and of opposite sign. */
static int is_opposite(const int *q, const real *a, const real *b) {
    real both = 0, first = -1, second = -1;
    EACH(n, 4) both += a[q[n]] * b[q[n]], first += a[q[n]] * a[q[n]], second += b[q[n]] * b[q[n]];
    return both < 0 && absolute(first) < REAL(0.5) && absolute(second) < REAL(0.5);
}

/* The product of two vectors of states. */
static inline real dot(const real *a, const real *b) {
    real sum = a[0] * b[0];
    UNROLLED for (int i = 1; i < NX; i++) sum += a[i] * b[i];
    return sum;
}
