/* Erasure decoding: the changes in known rows. docs/mathematics.md derives it and names U,
 * Lambda, Omega and Z. */
#include "kernels.h"

static void walsh_hadamard(uint64_t *x, size_t size) {
    for (size_t half = 1; half < size; half *= 2)
        for (size_t start = 0; start < size; start += 2 * half)
            for (size_t i = start; i < start + half; i++) {
                uint64_t a = x[i], b = x[i + half];
                x[i] = a + b, x[i + half] = a - b;
            }
}

/* For each x below `span`, the product of x - p over the points p other than x. That is Lambda'(x)
 * at a point and Lambda(x) elsewhere, and its logarithm is a convolution under XOR. `product`
 * starts as zeros. */
static void differences(uint64_t *product, uint64_t *logs, size_t span, const int64_t *points,
                        size_t count) {
    for (size_t i = 0; i < count; i++)
        product[points[i]] = 1;
    for (size_t x = 0; x < span; x++)
        logs[x] = field_log[x];
    walsh_hadamard(product, span);
    walsh_hadamard(logs, span);
    for (size_t x = 0; x < span; x++)
        product[x] *= logs[x];
    walsh_hadamard(product, span);
    unsigned levels = levels_for(span);
    for (size_t x = 0; x < span; x++)
        product[x] = field_exp[(product[x] >> levels) % ORDER];
}

/* Between sketch rows in reverse order and the coefficients of U. It is its own inverse. */
static void dualize(tile t, size_t size) {
    size_t half = size / 2;
    if (!half)
        return;
    add(t, from_row(t, half), half);
    dualize(t, half);
    dualize(from_row(t, half), half);
}

/* U becomes the polynomial that equals U * Lambda on the `size` points from `start` on. */
static void times_lambda(tile t, size_t size, size_t start, const uint64_t *lambda) {
    evaluate(t, size, start);
    for (size_t i = 0; i < size; i++)
        scale(t, i, (symbol)lambda[start + i]);
    interpolate(t, size, start);
}

const char *run_solve(job *j) {
    array sketch = j->argument[0], out = j->argument[2];
    const int64_t *points = indices(j->argument[1]);
    size_t count = j->argument[1].rows;
    if (sketch.rows > MAX_POINTS || count > sketch.rows)
        return "there must be at most 32768 rows, and at least one per point";
    if (out.rows != sketch.rows || out.columns != sketch.columns)
        return "the output must have the shape of the sketch";
    for (size_t i = 0; i < count; i++)
        if (points[i] <= (i ? points[i - 1] : -1) || points[i] >= MAX_POINTS)
            return "the points must rise from 0 to at most 32767";

    unsigned levels = levels_for(sketch.rows);
    size_t size = (size_t)1 << levels, omega_size = (size_t)1 << levels_for(count), span = 2 * size;
    while (count && span <= (size_t)points[count - 1])
        span *= 2;
    size_t lanes = tile_lanes(sketch.columns, 2 * size, VECTOR);
    tile z = {workspace(j, 4 * lanes * size + 2 * span * sizeof(uint64_t)), lanes};
    if (!z.data)
        return NO_MEMORY;
    tile omega = from_row(z, size);
    uint64_t *lambda = (uint64_t *)(void *)row(omega, size), *weights = lambda + span;
    differences(lambda, weights, span, points, count);
    for (size_t i = 0; i < count; i++) {
        weights[i] = over(subspace[levels][0], (symbol)lambda[points[i]]);
        lambda[points[i]] = 0;
    }

    for (size_t first = 0; first < sketch.columns; first += lanes) {
        clear(z, size - sketch.rows);
        for (size_t i = 0; i < sketch.rows; i++)
            load_row(z, size - 1 - i, sketch, i, first);
        dualize(z, size);
        copy(omega, z, size);
        times_lambda(z, size, 0, lambda);
        times_lambda(omega, size, size, lambda);
        add(omega, z, omega_size);
        dualize(z, size);
        for (size_t i = count; i < sketch.rows; i++)
            store_row(z, size - 1 - (i - count), out, i, first);

        for (size_t i = 0, stop = 0; i < count;) {
            size_t start = (size_t)points[i] & ~(omega_size - 1);
            while (stop < count && (size_t)points[stop] < start + omega_size)
                stop++;
            copy(z, omega, omega_size);
            evaluate_at(z, omega_size, start, points + i, stop - i);
            for (; i < stop; i++) {
                scale(z, (size_t)points[i] - start, (symbol)weights[i]);
                store_row(z, (size_t)points[i] - start, out, i, first);
            }
        }
    }
    return NULL;
}
