/* Arithmetic on rows of symbols, once per instruction set.
 *
 * A row is held as two planes: its low bytes, and `plane` bytes further on its high bytes. Counts
 * of symbols are rounded up to a whole vector, so planes are padded to a multiple of VECTOR. */
#pragma once

#include "field.h"

#define VECTOR 64

typedef struct {
    const char *name;
    /* Between n little-endian symbols and planes. These two touch exactly n symbols. */
    void (*split)(uint8_t *x, size_t plane, const uint8_t *symbols, size_t n);
    void (*join)(uint8_t *symbols, const uint8_t *x, size_t plane, size_t n);
    /* x += y, on plain bytes */
    void (*add)(uint8_t *x, const uint8_t *y, size_t bytes);
    /* x = c * y, and x += c * y */
    void (*multiply)(uint8_t *x, const uint8_t *y, size_t plane, size_t n, symbol c);
    void (*multiply_add)(uint8_t *x, const uint8_t *y, size_t plane, size_t n, symbol c);
    /* On `count` adjacent rows of `plane` symbols: x += c * y then y += x, and its inverse. */
    void (*butterfly)(uint8_t *x, uint8_t *y, size_t plane, size_t count, symbol c);
    void (*unbutterfly)(uint8_t *x, uint8_t *y, size_t plane, size_t count, symbol c);
} row_ops;

/* What this processor can run, fastest first, then NULL. */
extern const row_ops *supported[4];
extern const row_ops *ops;

void rows_init(void);

/* Whether the set in use is plain C. The hashing kernels then use no special instructions either. */
int is_portable(void);

static inline symbol symbol_at(const uint8_t *x, size_t plane, size_t i) {
    return (symbol)(x[i] | x[plane + i] << 8);
}

static inline void set_symbol(uint8_t *x, size_t plane, size_t i, symbol value) {
    x[i] = (uint8_t)value;
    x[plane + i] = (uint8_t)(value >> 8);
}
