/* A tile is some lanes of a matrix, as rows in planes: few enough lanes to stay in cache.
 * The transforms here treat each lane as one polynomial, with one coefficient or value per row. */
#pragma once

#include <string.h>

#include "rows.h"

typedef struct {
    uint8_t *data;
    size_t lanes; /* a multiple of VECTOR */
} tile;

static inline size_t smaller(size_t a, size_t b) { return a < b ? a : b; }
static inline size_t padded(size_t lanes) { return (lanes + VECTOR - 1) / VECTOR * VECTOR; }

/* The least k with 2^k >= n. */
static inline unsigned levels_for(size_t n) {
    unsigned k = 0;
    while ((size_t)1 << k < n)
        k++;
    return k;
}

static inline uint8_t *row(tile t, size_t i) { return t.data + 2 * t.lanes * i; }
static inline tile from_row(tile t, size_t i) { return (tile){row(t, i), t.lanes}; }
static inline void clear(tile t, size_t rows) { memset(t.data, 0, 2 * t.lanes * rows); }
static inline void copy(tile to, tile t, size_t n) { memcpy(to.data, t.data, 2 * t.lanes * n); }
static inline void add(tile to, tile t, size_t n) { ops->add(to.data, t.data, 2 * t.lanes * n); }

static inline void scale(tile t, size_t i, symbol c) {
    ops->multiply(row(t, i), row(t, i), t.lanes, t.lanes, c);
}

/* Row i += c * row j. */
static inline void add_multiple(tile t, size_t i, size_t j, symbol c) {
    ops->multiply_add(row(t, i), row(t, j), t.lanes, t.lanes, c);
}

/* How many of `width` lanes to take at a time, if `rows` rows are in use at once. */
size_t tile_lanes(size_t width, size_t rows, size_t least);

/* `size` coefficients in the Lin-Chung-Han basis become the values at the points from `start` on,
 * and back. `size` is a power of two that divides `start`. */
void evaluate(tile t, size_t size, size_t start);
void interpolate(tile t, size_t size, size_t start);

/* As `evaluate`, but only the rows of these rising points come out right. */
void evaluate_at(tile t, size_t size, size_t start, const int64_t *points, size_t count);

/* Coefficients of 1, x, x^2, ... become coefficients in the Lin-Chung-Han basis. */
void from_monomials(tile t, size_t rows);

/* Its transpose: sketch rows, the sums of e * X_j(p), become the sums of e * p^j. */
void to_power_sums(tile t, size_t rows);
