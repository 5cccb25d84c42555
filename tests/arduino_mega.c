/* Runs an exported controller's self-test on an ATmega2560. Prints its result, the bytes of RAM that
 * were never touched, and its time in 1,024 cycles. */

#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
#include <stdlib.h>

#include "mpc.h"

enum { PAINT = 0x5a };
extern unsigned char __heap_start;
int mpc_self_test(mpc_solver *solver);

static void write(const char *text) {
    for (; *text; text++) {
        loop_until_bit_is_set(UCSR0A, UDRE0);
        UDR0 = *text;
    }
}

static void report(const char *name, unsigned value) {
    char digits[8];
    write(name);
    write(utoa(value, digits, 10));
}

int main(void) {
    static mpc_solver solver;
    volatile unsigned char *const heap = &__heap_start;
    unsigned wrong, ticks, spare = 0;
    for (unsigned i = 0; (unsigned)(heap + i) < SP; i++) heap[i] = PAINT;
    TCCR1B = _BV(CS12) | _BV(CS10);
    wrong = mpc_self_test(&solver);
    ticks = TCNT1;
    while (heap[spare] == PAINT) spare++;
    UCSR0B = _BV(TXEN0);
    report("wrong ", wrong);
    report(" spare ", spare);
    report(" ticks ", ticks);
    write("\n\n");
    /* This ends the emulator. */
    cli();
    sleep_mode();
}
