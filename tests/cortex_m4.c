/* Closes an exported controller's loop on its own model, on qemu's Cortex-M4 (mps2-an386) or here.
 * Prints the RMSE of the first three states, the bytes of the solver and of its stack, and then the
 * instructions of mpc_start and of each step. run.h has STEPS, STRIDE, start, x_ref, u_ref, and the plant:
 * its WAIT in steps, blend, gain, pushes and noise. */

#include <stdint.h>
#include <stdio.h>

#include "mpc.c"
#include "run.h"

enum { PAINTED = 8192, PAINT = 0x5a5a5a5a, STATES = MPC_NX, DRIVE = STATES + MPC_DISTURBANCES };

#ifdef __arm__
#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TICKS REGISTER(0xE000E018)

extern void _start(void);

static void reset(void) {
    REGISTER(0xE000ED88) |= 0xFu << 20; /* The FPU. */
    _start();
}

__attribute__((section(".vectors"), used)) static const uintptr_t vectors[] = {0x20030000, (uintptr_t)reset};

/* With -icount, SysTick counts instructions. This loop has two million. */
static double instructions_per_tick(void) {
    uint32_t count = 1000000, began;
    REGISTER(0xE000E014) = 0xFFFFFF;
    TICKS = 0;
    REGISTER(0xE000E010) = 5;
    began = TICKS;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(count) : : "cc");
    return 2e6 / ((began - TICKS) & 0xFFFFFF);
}
#else
#define TICKS 0
#define instructions_per_tick() 1
#endif

/* Moves the state in w = [x; d; u] on by a step. */
static void move(mpc_solver *s, real *w) {
#if MPC_HAS_FRONT
    take_period(s, w, s->parameters);
#else
    real next[NX], unused[ROWS + 1], *const out[] = {unused, next, unused};
    call(s, write_values, 0, w, out);
    memcpy(w, next, sizeof next);
#endif
}

int main(void) {
    static mpc_solver solver;
    static uint32_t ticks[STEPS + 1];
    static real sent[WAIT + STEPS][NU];
    const double scale = instructions_per_tick();
    real w[DRIVE + NU], y[STATES], ahead[T + 1][STATES];
    double squares = 0;
    int used = 0;
#ifdef __arm__
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    EACH(i, used = PAINTED) top[-1 - i] = PAINT;
#endif
    EACH(i, DRIVE) w[i] = i < STATES ? start[i] : pushes[i - STATES];
    EACH(j, NU) EACH(k, WAIT + 1) w[DRIVE + j] = gain[0] * (sent[k][j] = u_ref[j]);
    ticks[0] = TICKS;
    mpc_start(&solver, u_ref, start);
    ticks[0] -= TICKS;
    EACH(k, STEPS) {
        mpc_status status;
        EACH(i, STATES) y[i] = w[i] + noise[k * STATES + i];
        EACH(t, T + 1) memcpy(ahead[t], x_ref + (k + STRIDE * t) * STATES, sizeof ahead[t]);
        ticks[k + 1] = TICKS;
        status = mpc_step(&solver, y, ahead[0], u_ref, 0, sent[WAIT + k]);
        ticks[k + 1] -= TICKS;
        if (status > MPC_MAX_ITERATIONS) return 1;
        EACH(j, NU) w[DRIVE + j] += blend[0] * (gain[0] * sent[k][j] - w[DRIVE + j]);
        move(&solver, w);
        EACH(i, 3) squares += pow(w[i] - x_ref[(k + 1) * STATES + i], 2);
    }
#ifdef __arm__
    while (top[-used] == PAINT) used--;
#endif
    printf("%.9f %d %d", sqrt(squares / STEPS), (int)sizeof solver, 4 * used);
    EACH(k, STEPS + 1) printf(" %.0f", scale * (ticks[k] & 0xFFFFFF));
    printf("\n");
    return 0;
}
