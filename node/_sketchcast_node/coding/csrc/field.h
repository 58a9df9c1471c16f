/* GF(2^16) with polynomial 0x1002D, and the constants of the Lin-Chung-Han basis. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define ORDER 65535 /* of the multiplicative group */

typedef uint16_t symbol;

extern uint16_t field_log[ORDER + 1]; /* field_log[0] is 0 */
extern symbol field_exp[2 * ORDER];

/* W_k is the polynomial of degree 2^k that is 0 on the points below 2^k and 1 at 2^k.
 * subspace[k][t] is its coefficient of x^(2^t); it has no other terms. */
extern symbol subspace[16][16];

/* skews[start + 2^k] is W_k(start), for `start` a multiple of 2^(k+1). */
extern symbol skews[ORDER + 1];

/* Multiplying by c is eight lookups of four bits. The tables are linear in c, so those of c are
 * nibbles[0][c & 255] ^ nibbles[1][c >> 8]. Table 2q gives the low byte of c * (v << 4q), and
 * table 2q + 1 the high byte. */
extern uint8_t nibbles[2][256][8][16];

void field_init(void);

static inline symbol times(symbol a, symbol b) {
    return a && b ? field_exp[field_log[a] + field_log[b]] : 0;
}

static inline symbol over(symbol a, symbol b) {
    return a && b ? field_exp[field_log[a] + ORDER - field_log[b]] : 0;
}
