/* The body of one `row_ops`. rows.c includes it once per instruction set, having defined
 *   SET           its name
 *   TARGET        the attribute that enables it
 *   BYTES         the width of a vector, or 1 for plain C
 *   SPREAD(p)     16 bytes repeated over a vector
 *   LOOKUP(t, i)  a byte shuffle */

#define NAMED(name) PASTE(name, SET)
#define vec NAMED(vec)
#define factor NAMED(factor)
#define INLINE TARGET static inline __attribute__((always_inline))
#define AT(p) (*(vec *)(p))

#if BYTES == 1
typedef uint8_t vec;
typedef struct {
    symbol table[2][256]; /* the products with a low byte and with a high byte */
} factor;

INLINE void NAMED(prepare)(factor *f, symbol c) {
    symbol quarter[4][16];
    uint8_t(*a)[16] = nibbles[0][c & 255], (*b)[16] = nibbles[1][c >> 8];
    for (int q = 0; q < 4; q++)
        for (int v = 0; v < 16; v++)
            quarter[q][v] = (a[2 * q][v] ^ b[2 * q][v]) | (a[2 * q + 1][v] ^ b[2 * q + 1][v]) << 8;
    for (int half = 0; half < 2; half++)
        for (int u = 0; u < 16; u++)
            for (int v = 0; v < 16; v++)
                f->table[half][16 * u + v] = quarter[2 * half + 1][u] ^ quarter[2 * half][v];
}

INLINE void NAMED(accumulate)(vec *low, vec *high, const factor *c, vec y_low, vec y_high) {
    symbol product = c->table[0][y_low] ^ c->table[1][y_high];
    *low ^= (vec)product;
    *high ^= (vec)(product >> 8);
}
#else
typedef uint8_t vec __attribute__((vector_size(BYTES), aligned(1), may_alias));
typedef struct {
    vec table[8];
} factor;

INLINE void NAMED(prepare)(factor *f, symbol c) {
#pragma GCC unroll 8
    for (int i = 0; i < 8; i++)
        f->table[i] = (vec)SPREAD(nibbles[0][c & 255][i]) ^ (vec)SPREAD(nibbles[1][c >> 8][i]);
}

INLINE void NAMED(accumulate)(vec *low, vec *high, const factor *c, vec y_low, vec y_high) {
    vec q0 = y_low & 15, q1 = y_low >> 4, q2 = y_high & 15, q3 = y_high >> 4;
    *low ^= (vec)LOOKUP(c->table[0], q0) ^ (vec)LOOKUP(c->table[2], q1) ^
            (vec)LOOKUP(c->table[4], q2) ^ (vec)LOOKUP(c->table[6], q3);
    *high ^= (vec)LOOKUP(c->table[1], q0) ^ (vec)LOOKUP(c->table[3], q1) ^
             (vec)LOOKUP(c->table[5], q2) ^ (vec)LOOKUP(c->table[7], q3);
}
#endif

/* The compiler vectorizes these loops. A ragged end is done as one more, overlapping, vector. */

INLINE void NAMED(split_run)(uint8_t *restrict low, uint8_t *restrict high,
                             const uint8_t *restrict symbols, size_t n) {
    for (size_t i = 0; i < n; i++)
        low[i] = symbols[2 * i], high[i] = symbols[2 * i + 1];
}

TARGET static void NAMED(split)(uint8_t *x, size_t plane, const uint8_t *symbols, size_t n) {
    size_t whole = n < BYTES ? n : n / BYTES * BYTES;
    NAMED(split_run)(x, x + plane, symbols, whole);
    if (whole < n)
        NAMED(split_run)(x + n - BYTES, x + plane + n - BYTES, symbols + 2 * (n - BYTES), BYTES);
}

TARGET static void NAMED(join)(uint8_t *restrict symbols, const uint8_t *x, size_t plane,
                               size_t n) {
    for (size_t i = 0; i < n; i++)
        symbols[2 * i] = x[i], symbols[2 * i + 1] = x[plane + i];
}

TARGET static void NAMED(add)(uint8_t *restrict x, const uint8_t *restrict y, size_t bytes) {
    for (size_t i = 0; i < bytes; i++)
        x[i] ^= y[i];
}

TARGET static void NAMED(multiply)(uint8_t *x, const uint8_t *y, size_t plane, size_t n, symbol c) {
    factor f;
    NAMED(prepare)(&f, c);
    for (size_t i = 0; i < n; i += BYTES) {
        vec low = {0}, high = {0};
        NAMED(accumulate)(&low, &high, &f, AT(y + i), AT(y + plane + i));
        AT(x + i) = low, AT(x + plane + i) = high;
    }
}

TARGET static void NAMED(multiply_add)(uint8_t *x, const uint8_t *y, size_t plane, size_t n,
                                       symbol c) {
    factor f;
    NAMED(prepare)(&f, c);
    for (size_t i = 0; i < n; i += BYTES) {
        vec low = AT(x + i), high = AT(x + plane + i);
        NAMED(accumulate)(&low, &high, &f, AT(y + i), AT(y + plane + i));
        AT(x + i) = low, AT(x + plane + i) = high;
    }
}

TARGET static void NAMED(butterfly)(uint8_t *x, uint8_t *y, size_t plane, size_t count, symbol c) {
    factor f;
    NAMED(prepare)(&f, c);
    for (; count--; x += 2 * plane, y += 2 * plane)
        for (size_t i = 0; i < plane; i += BYTES) {
            vec y_low = AT(y + i), y_high = AT(y + plane + i);
            vec low = AT(x + i), high = AT(x + plane + i);
            NAMED(accumulate)(&low, &high, &f, y_low, y_high);
            AT(x + i) = low, AT(x + plane + i) = high;
            AT(y + i) = y_low ^ low, AT(y + plane + i) = y_high ^ high;
        }
}

TARGET static void NAMED(unbutterfly)(uint8_t *x, uint8_t *y, size_t plane, size_t count,
                                      symbol c) {
    factor f;
    NAMED(prepare)(&f, c);
    for (; count--; x += 2 * plane, y += 2 * plane)
        for (size_t i = 0; i < plane; i += BYTES) {
            vec low = AT(x + i), high = AT(x + plane + i);
            vec y_low = AT(y + i) ^ low, y_high = AT(y + plane + i) ^ high;
            NAMED(accumulate)(&low, &high, &f, y_low, y_high);
            AT(x + i) = low, AT(x + plane + i) = high;
            AT(y + i) = y_low, AT(y + plane + i) = y_high;
        }
}

static const row_ops NAMED(ops) = {
    .name = QUOTE(SET),
    .split = NAMED(split),
    .join = NAMED(join),
    .add = NAMED(add),
    .multiply = NAMED(multiply),
    .multiply_add = NAMED(multiply_add),
    .butterfly = NAMED(butterfly),
    .unbutterfly = NAMED(unbutterfly),
};

#undef NAMED
#undef vec
#undef factor
#undef INLINE
#undef AT
#undef SET
#undef TARGET
#undef BYTES
#undef SPREAD
#undef LOOKUP
