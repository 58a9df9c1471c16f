/* CRCs of 8 to 64 bits, with a polynomial that is given at run time.
 *
 * A CRC of k bits is kept in the top k bits of a word, and so is its polynomial, less the leading
 * term. That makes all arithmetic modulo one polynomial of degree 64, whatever k is. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Multiplies by one constant, with a lookup for each byte of the other factor. */
typedef struct {
    uint64_t of_byte[8][256];
} scaler;

typedef struct {
    uint64_t modulus;
    scaler by_word;    /* times x^64 */
    uint64_t folds[4]; /* x^128, x^192, x^512 and x^576 */
} crc;

void crc_init(crc *, uint64_t modulus);

/* x^(8 * bytes). Appending so many zeros to a string multiplies its CRC by this. */
uint64_t crc_zeros(uint64_t modulus, uint64_t bytes);

uint64_t crc_times(uint64_t modulus, uint64_t a, uint64_t b);

void scaler_init(scaler *, uint64_t modulus, uint64_t constant);

/* The CRC of a string whose CRC was `h`, after appending n bytes to it. */
uint64_t crc_append(const crc *, uint64_t h, const uint8_t *bytes, size_t n);

/* Whether x^bits + low has no factors. `low` is in the low bits here. */
int is_irreducible(uint64_t low, int bits);

static inline uint64_t scaled(const scaler *s, uint64_t h) {
    uint64_t product = 0;
    for (int i = 0; i < 8; i++)
        product ^= s->of_byte[i][h >> 8 * i & 255];
    return product;
}

static inline uint64_t crc_append_byte(const crc *c, uint64_t h, uint8_t byte) {
    return h << 8 ^ c->by_word.of_byte[0][h >> 56 ^ byte];
}
