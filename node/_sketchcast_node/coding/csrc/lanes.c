/* Error decoding of each lane on its own: Berlekamp-Massey, a root search by FFT, and Forney's
 * formula. Only the first goes lane by lane; the rest are row operations across a tile. */
#include "kernels.h"

/* Polynomials in z, each as one row of `plane` symbols. */
typedef struct {
    size_t plane;
    uint8_t *sums;    /* the power sums */
    uint8_t *current; /* the recurrence so far */
    uint8_t *misses;  /* current * sums: entry i is the discrepancy of step i */
    uint8_t *saved[2], *saved_misses[2]; /* before the last lengthening, and room for the next */
} registers;
#define REGISTERS 7

static void copy_symbols(uint8_t *to, const uint8_t *from, size_t plane, size_t n) {
    memcpy(to, from, n);
    memcpy(to + plane, from + plane, n);
}

/* The length of the shortest recurrence of the sums, or -1 if it is above `most`. Updating all
 * later discrepancies at once turns the usual inner product into a row operation. */
static int64_t berlekamp_massey(const registers *r, size_t rows, size_t most) {
    size_t plane = r->plane, length = 0, saved_length = 0, gap = 1, side = 0;
    memset(r->current, 0, 2 * plane);
    memset(r->saved[0], 0, 2 * plane);
    memset(r->saved[1], 0, 2 * plane);
    r->current[0] = r->saved[0][0] = 1;
    copy_symbols(r->misses, r->sums, plane, rows);
    set_symbol(r->saved_misses[0], plane, 0, 1);
    copy_symbols(r->saved_misses[0] + 1, r->sums, plane, rows);
    for (size_t i = 0; i < rows; i++, gap++) {
        symbol miss = symbol_at(r->misses, plane, i);
        if (!miss)
            continue;
        int lengthens = 2 * length <= i;
        if (lengthens) {
            if (i + 1 - length > most)
                return -1;
            copy_symbols(r->saved[!side], r->current, plane, length + 1);
            copy_symbols(r->saved_misses[!side], r->misses + i, plane, rows - i);
        }
        symbol c = over(miss, symbol_at(r->saved_misses[side], plane, 0));
        ops->multiply_add(r->misses + i, r->saved_misses[side], plane, rows - i, c);
        ops->multiply_add(r->current + gap, r->saved[side], plane, saved_length + 1, c);
        if (lengthens) {
            saved_length = length;
            length = i + 1 - length;
            side = !side;
            gap = 0;
        }
    }
    return (int64_t)length;
}

enum { LAMBDA, SLOPE, OMEGA, POLYNOMIALS }; /* SLOPE is the derivative of LAMBDA */

/* Write one lane's three polynomials, as coefficients of 1, x, x^2, ... */
static void write_polynomials(const registers *r, size_t length, const tile *to, size_t lane) {
    size_t plane = r->plane, lanes = to->lanes;
    memset(r->misses, 0, 2 * plane);
    for (size_t i = 0; i <= length; i++) {
        symbol c = symbol_at(r->current, plane, i);
        size_t degree = length - i;
        set_symbol(row(to[LAMBDA], degree), lanes, lane, c);
        if (degree % 2)
            set_symbol(row(to[SLOPE], degree - 1), lanes, lane, c);
        ops->multiply_add(r->misses + i, r->sums, plane, degree, c);
    }
    for (size_t i = 0; i < length; i++)
        set_symbol(row(to[OMEGA], length - 1 - i), lanes, lane, symbol_at(r->misses, plane, i));
}

/* The first lane from `lane` on that is zero in this row, or `lanes`. */
static size_t next_zero(const uint8_t *x, size_t lanes, size_t lane) {
    const uint64_t ones = 0x0101010101010101;
    for (; lane < lanes; lane++) {
        while (lane + 8 <= lanes) {
            uint64_t low, high;
            memcpy(&low, x + lane, 8);
            memcpy(&high, x + lanes + lane, 8);
            if (((low | high) - ones) & ~(low | high) & ones << 7)
                break;
            lane += 8;
        }
        if (lane < lanes && !symbol_at(x, lanes, lane))
            return lane;
    }
    return lanes;
}

/* Record the roots below `limit` of each lane's LAMBDA, and the change at each. */
static void find_changes(const job *j, const tile *polynomials, const tile *at, size_t size,
                         size_t limit, size_t first, int64_t *found) {
    array points = j->argument[3], values = j->argument[4];
    size_t lanes = at->lanes;
    for (size_t start = 0; start < limit; start += size) {
        int ready = 0; /* the polynomials that have been evaluated on these points */
        for (size_t i = 0; i < smaller(size, limit - start); i++)
            for (size_t lane = 0;; lane++) {
                if (!ready) {
                    copy(at[LAMBDA], polynomials[LAMBDA], size);
                    evaluate(at[ready++], size, start);
                }
                if ((lane = next_zero(row(at[LAMBDA], i), lanes, lane)) == lanes)
                    break;
                for (; ready < POLYNOMIALS; ready++) {
                    copy(at[ready], polynomials[ready], size);
                    evaluate(at[ready], size, start);
                }
                symbol value = over(symbol_at(row(at[OMEGA], i), lanes, lane),
                                    symbol_at(row(at[SLOPE], i), lanes, lane));
                size_t slot = (size_t)found[lane]++; /* no more roots than the degree */
                set_symbol(cell(points, first + lane, slot), 1, 0, (symbol)(start + i));
                set_symbol(cell(values, first + lane, slot), 1, 0, value);
            }
    }
}

const char *run_decode_lanes(job *j) {
    array sketch = j->argument[0], points = j->argument[3], values = j->argument[4];
    int64_t *counts = indices(j->argument[2]), *limit = indices(j->argument[1]);
    size_t rows = sketch.rows, most = points.columns;
    if (j->argument[1].rows != 1 || *limit < 0 || *limit > MAX_POINTS || rows > MAX_POINTS)
        return "a segment and its sketch have at most 32768 rows";
    if (j->argument[2].rows != sketch.columns || points.rows != sketch.columns ||
        values.rows != points.rows || values.columns != most || 2 * most > rows)
        return "the outputs must have a row per lane, and at most a column per two sketch rows";

    size_t room = (size_t)1 << levels_for(most + 1), plane = padded(rows + 1) + VECTOR;
    size_t lanes = tile_lanes(sketch.columns, 2 * POLYNOMIALS * room, VECTOR);
    size_t tile_rows = rows + 2 * POLYNOMIALS * room;
    tile sums = {workspace(j, (2 * tile_rows + sizeof(int64_t)) * lanes + 2 * plane * REGISTERS),
                 lanes};
    if (!sums.data)
        return NO_MEMORY;
    tile polynomials[POLYNOMIALS], at[POLYNOMIALS];
    for (size_t p = 0; p < POLYNOMIALS; p++) {
        polynomials[p] = from_row(sums, rows + p * room);
        at[p] = from_row(polynomials[p], POLYNOMIALS * room);
    }
    int64_t *found = (int64_t *)(void *)row(sums, tile_rows);
    tile t = {(uint8_t *)(found + lanes), plane};
    registers r = {plane, row(t, 0), row(t, 1), row(t, 2), {row(t, 3), row(t, 4)},
                   {row(t, 5), row(t, 6)}};

    for (size_t first = 0; first < sketch.columns; first += lanes) {
        size_t used = smaller(lanes, sketch.columns - first), degree = 0;
        for (size_t i = 0; i < rows; i++)
            load_row(sums, i, sketch, i, first);
        to_power_sums(sums, rows);
        clear(polynomials[0], POLYNOMIALS * room);
        memset(polynomials[LAMBDA].data, 1, lanes); /* idle and failed lanes get no roots */
        memset(found, 0, lanes * sizeof *found);
        for (size_t lane = 0; lane < used; lane++) {
            for (size_t i = 0; i < rows; i++)
                set_symbol(r.sums, plane, i, symbol_at(row(sums, i), lanes, lane));
            int64_t length = counts[first + lane] = berlekamp_massey(&r, rows, most);
            if (length <= 0)
                continue;
            write_polynomials(&r, (size_t)length, polynomials, lane);
            degree = (size_t)length > degree ? (size_t)length : degree;
        }
        if (!degree)
            continue;
        for (size_t p = 0; p < POLYNOMIALS; p++)
            from_monomials(polynomials[p], degree + 1);
        find_changes(j, polynomials, at, (size_t)1 << levels_for(degree + 1), (size_t)*limit, first,
                     found);
        for (size_t lane = 0; lane < used; lane++)
            if (found[lane] != counts[first + lane])
                counts[first + lane] = -1;
    }
    return NULL;
}
