/* The kernels of the network code. */
#include "kernels.h"

#define BATCH 512 /* symbols of one stripe that are mixed at a time */

static inline __attribute__((always_inline)) void
copy_each(uint8_t *to, size_t to_step, const uint8_t *from, size_t step, size_t n, size_t bytes) {
    for (size_t i = 0; i < n; i++)
        memcpy(to + i * to_step, from + i * step, bytes);
}

/* Short pieces of a size known to the compiler are moved without a call. */
static void copy_pieces(uint8_t *to, size_t to_step, const uint8_t *from, size_t step, size_t n,
                        size_t bytes) {
    if (bytes == 2)
        copy_each(to, to_step, from, step, n, 2);
    else if (bytes == 64)
        copy_each(to, to_step, from, step, n, 64);
    else
        copy_each(to, to_step, from, step, n, bytes);
}

const char *run_mix(job *j) {
    array coefficients = j->argument[0], in = j->argument[1], out = j->argument[2];
    size_t outputs = coefficients.rows, inputs = coefficients.columns;
    size_t width = inputs ? in.columns / inputs : 0;
    if (!width || in.columns != inputs * width || out.columns != outputs * width ||
        out.rows != in.rows)
        return "the shapes do not fit the coefficients";
    tile stripes = {workspace(j, 2 * BATCH * (inputs + 2)), BATCH};
    if (!stripes.data)
        return NO_MEMORY;
    uint8_t *sum = row(stripes, inputs), *line = row(stripes, inputs + 1);
    size_t in_step = 2 * in.columns, out_step = 2 * out.columns;
    size_t rows_at_once = width < BATCH ? BATCH / width : 1;
    for (size_t i = 0; i < in.rows; i += rows_at_once)
        for (size_t first = 0; first < width; first += BATCH) {
            size_t rows = smaller(rows_at_once, in.rows - i), lanes = smaller(BATCH, width - first);
            size_t count = rows * lanes, piece = 2 * lanes;
            for (size_t s = 0; s < inputs; s++) {
                copy_pieces(line, piece, cell(in, i, s * width + first), in_step, rows, piece);
                ops->split(row(stripes, s), BATCH, line, count);
            }
            for (size_t t = 0; t < outputs; t++) {
                memset(sum, 0, 2 * BATCH);
                for (size_t s = 0; s < inputs; s++) {
                    symbol c = entry(coefficients, t, s);
                    if (c == 1)
                        ops->add(sum, row(stripes, s), 2 * BATCH);
                    else if (c)
                        ops->multiply_add(sum, row(stripes, s), BATCH, count, c);
                }
                ops->join(line, sum, BATCH, count);
                copy_pieces(cell(out, i, t * width + first), out_step, line, piece, rows, piece);
            }
        }
    return NULL;
}

const char *run_reduce(job *j) {
    array matrix = j->argument[0], is_pivot = j->argument[1];
    if (is_pivot.rows > matrix.columns)
        return "there are more candidates than columns";
    size_t lanes = padded(matrix.columns), rank = 0;
    tile t = {workspace(j, 2 * lanes * matrix.rows), lanes};
    if (!t.data)
        return NO_MEMORY;
    for (size_t i = 0; i < matrix.rows; i++)
        load_row(t, i, matrix, i, 0);
    for (size_t column = 0; column < is_pivot.rows; column++) {
        size_t pivot = rank;
        while (pivot < matrix.rows && !symbol_at(row(t, pivot), lanes, column))
            pivot++;
        indices(is_pivot)[column] = pivot < matrix.rows;
        if (pivot == matrix.rows)
            continue;
        if (pivot != rank)
            add(from_row(t, rank), from_row(t, pivot), 1);
        scale(t, rank, over(1, symbol_at(row(t, rank), lanes, column)));
        for (size_t i = 0; i < matrix.rows; i++) {
            symbol c = symbol_at(row(t, i), lanes, column);
            if (c && i != rank)
                add_multiple(t, i, rank, c);
        }
        rank++;
    }
    for (size_t i = 0; i < matrix.rows; i++)
        store_row(t, i, matrix, i, 0);
    return NULL;
}
