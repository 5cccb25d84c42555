/* Closes an exported controller's loop on its own model, on qemu's Cortex-M4 (mps2-an386).
 * Prints the RMSE of the first three states, the bytes of the solver and of its stack, and then the
 * instructions of each step. run.h has STEPS, start, x_ref and u_ref. */

#include <stdint.h>
#include <stdio.h>

#include "mpc.c"
#include "run.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TICKS REGISTER(0xE000E018)
enum { PAINTED = 8192, PAINT = 0x5a5a5a5a };

extern void _start(void);

static void reset(void) {
    REGISTER(0xE000ED88) |= 0xFu << 20; /* The FPU. */
    _start();
}

__attribute__((section(".vectors"), used)) static const uintptr_t vectors[] = {0x20030000, (uintptr_t)reset};

static uint32_t since(uint32_t began) { return (began - TICKS) & 0xFFFFFF; }

/* With -icount, SysTick counts instructions. This loop has two million. */
static double instructions_per_tick(void) {
    uint32_t count = 1000000, began;
    REGISTER(0xE000E014) = 0xFFFFFF;
    TICKS = 0;
    REGISTER(0xE000E010) = 5;
    began = TICKS;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(count) : : "cc");
    return 2e6 / since(began);
}

int main(void) {
    static mpc_solver solver;
    static uint32_t ticks[STEPS];
    const double scale = instructions_per_tick();
    volatile uint32_t *top;
    real z[NZ], next[NX], unused[ROWS + 1];
    real *const out[] = {unused, next, unused};
    double squares = 0;
    int used = PAINTED;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    EACH(i, PAINTED) top[-1 - i] = PAINT;
    memcpy(z, start, NX * sizeof(real));
    mpc_reset(&solver);
    EACH(k, STEPS) {
        const uint32_t began = TICKS;
        const mpc_status status = mpc_solve(&solver, z, x_ref + k * NX, u_ref, 1, z + NX);
        ticks[k] = since(began);
        if (status > MPC_MAX_ITERATIONS) return 1;
        call(&solver, write_values, 0, z, out);
        memcpy(z, next, sizeof next);
        EACH(i, 3) squares += pow(z[i] - x_ref[(k + 1) * NX + i], 2);
    }
    while (top[-used] == PAINT) used--;
    printf("%.9f %d %d", sqrt(squares / STEPS), (int)sizeof solver, 4 * used);
    EACH(k, STEPS) printf(" %.0f", scale * ticks[k]);
    printf("\n");
    return 0;
}
