#include "field.h"

uint16_t field_log[ORDER + 1];
symbol field_exp[2 * ORDER];
symbol subspace[16][16];
symbol skews[ORDER + 1];
_Alignas(64) uint8_t nibbles[2][256][8][16];

static void init_logarithms(void) {
    uint32_t x = 1;
    for (unsigned i = 0; i < ORDER; i++) {
        field_exp[i] = field_exp[i + ORDER] = (symbol)x;
        field_log[x] = (uint16_t)i;
        x = x << 1 ^ (x >> 15 ? 0x1002D : 0);
    }
}

static void init_nibbles(void) {
    for (unsigned half = 0; half < 2; half++)
        for (unsigned c = 0; c < 256; c++)
            for (unsigned q = 0; q < 4; q++)
                for (unsigned v = 0; v < 16; v++) {
                    symbol product = times((symbol)(c << 8 * half), (symbol)(v << 4 * q));
                    nibbles[half][c][2 * q][v] = (uint8_t)product;
                    nibbles[half][c][2 * q + 1][v] = (uint8_t)(product >> 8);
                }
}

static symbol subspace_at(unsigned k, symbol x) {
    symbol sum = 0;
    for (unsigned t = 0; t <= k; t++, x = times(x, x))
        sum ^= times(subspace[k][t], x);
    return sum;
}

static void init_subspaces(void) {
    subspace[0][0] = 1;
    for (unsigned k = 1; k < 16; k++) { /* W_k is a multiple of W_(k-1)^2 + W_(k-1) */
        const symbol *last = subspace[k - 1];
        for (unsigned t = 0; t <= k; t++)
            subspace[k][t] = last[t] ^ (t ? times(last[t - 1], last[t - 1]) : 0);
        symbol scale = subspace_at(k, (symbol)(1u << k));
        for (unsigned t = 0; t <= k; t++)
            subspace[k][t] = over(subspace[k][t], scale);
    }
    for (unsigned k = 0; k < 16; k++) { /* W_k is additive */
        symbol *skew = skews + (1u << k);
        for (unsigned bit = 2u << k; bit <= ORDER; bit *= 2) {
            symbol step = subspace_at(k, (symbol)bit);
            for (unsigned start = 0; start < bit; start += 2u << k)
                skew[bit + start] = skew[start] ^ step;
        }
    }
}

void field_init(void) {
    init_logarithms();
    init_nibbles();
    init_subspaces();
}
