#include "tile.h"

#define CACHE_BYTES (512 << 10)

size_t tile_lanes(size_t width, size_t rows, size_t least) {
    size_t lanes = 2048;
    while (lanes > least && 2 * lanes * rows > CACHE_BYTES)
        lanes /= 2;
    size_t tiles = (width + lanes - 1) / lanes;
    return tiles ? padded((width + tiles - 1) / tiles) : VECTOR;
}

void evaluate(tile t, size_t size, size_t start) {
    size_t half = size / 2;
    if (!half)
        return;
    ops->butterfly(t.data, row(t, half), t.lanes, half, skews[start + half]);
    evaluate(t, half, start);
    evaluate(from_row(t, half), half, start + half);
}

void interpolate(tile t, size_t size, size_t start) {
    size_t half = size / 2;
    if (!half)
        return;
    interpolate(t, half, start);
    interpolate(from_row(t, half), half, start + half);
    ops->unbutterfly(t.data, row(t, half), t.lanes, half, skews[start + half]);
}

void evaluate_at(tile t, size_t size, size_t start, const int64_t *points, size_t count) {
    size_t half = size / 2, below = 0;
    if (!half || !count)
        return;
    while (below < count && (size_t)points[below] < start + half)
        below++;
    ops->butterfly(t.data, row(t, half), t.lanes, half, skews[start + half]);
    evaluate_at(t, half, start, points, below);
    evaluate_at(from_row(t, half), half, start + half, points + below, count - below);
}

/* Long division by each W_k in turn, which is cheap because W_k has only k + 1 terms. */
void from_monomials(tile t, size_t rows) {
    for (unsigned k = levels_for(rows); k-- > 1;) {
        size_t degree = (size_t)1 << k;
        for (size_t j = rows; j--;) {
            if (!(j & degree))
                continue;
            scale(t, j, over(1, subspace[k][k]));
            for (unsigned term = 0; term < k; term++)
                add_multiple(t, j - degree + ((size_t)1 << term), j, subspace[k][term]);
        }
    }
}

void to_power_sums(tile t, size_t rows) {
    for (unsigned k = 1; k < levels_for(rows); k++) {
        size_t degree = (size_t)1 << k;
        for (size_t j = 0; j < rows; j++) {
            if (!(j & degree))
                continue;
            for (unsigned term = 0; term < k; term++)
                add_multiple(t, j, j - degree + ((size_t)1 << term), subspace[k][term]);
            scale(t, j, over(1, subspace[k][k]));
        }
    }
}
