/* The kernels that read a frame. */
#include "kernels.h"

#define MAX_WIDTH 2048

typedef struct {
    array data;
    const int64_t *where, *shifts;
    size_t rows, width;
} frame;

static const char *open_frame(const job *j, size_t width, frame *f) {
    array where = j->argument[1], shifts = j->argument[2];
    *f = (frame){j->argument[0], indices(where), indices(shifts), where.rows, width};
    if (!f->width || f->width > MAX_WIDTH)
        return "a row must have 1 to 2048 lanes";
    if (shifts.rows != where.rows)
        return "there must be one shift per row";
    int64_t stored = (int64_t)((f->data.rows + 2 * f->width - 1) / (2 * f->width));
    for (size_t i = 0; i < f->rows; i++) {
        if (f->where[i] < -1 || f->where[i] >= stored)
            return "a row lies outside the data";
        if (f->shifts[i] < 0 || f->shifts[i] >= (int64_t)f->width)
            return "a shift lies outside the row";
    }
    return NULL;
}

/* The stored bytes of row i. A last row that is cut short is padded in `spare`. */
static const uint8_t *stored_row(const frame *f, size_t i, uint8_t *spare) {
    size_t bytes = 2 * f->width, offset = (size_t)f->where[i] * bytes;
    if (offset + bytes <= f->data.rows)
        return f->data.data + offset;
    memset(spare, 0, bytes);
    return memcpy(spare, f->data.data + offset, f->data.rows - offset);
}

const char *run_gather(job *j) {
    frame f;
    array out = j->argument[3];
    uint8_t spare[2 * MAX_WIDTH];
    const char *error = open_frame(j, out.columns, &f);
    if (error)
        return error;
    if (out.rows != f.rows)
        return "the output has the wrong number of rows";
    for (size_t i = 0; i < f.rows; i++) {
        if (f.where[i] < 0) {
            memset(cell(out, i, 0), 0, 2 * f.width);
            continue;
        }
        const uint8_t *stored = stored_row(&f, i, spare);
        size_t shift = (size_t)f.shifts[i], rest = f.width - shift;
        memmove(cell(out, i, shift), stored, 2 * rest);
        memmove(cell(out, i, 0), stored + 2 * rest, 2 * shift);
    }
    return NULL;
}

/* Where lane `first` of row i is stored, in symbols from the start of the row. */
static size_t stored_lane(const frame *f, size_t i, size_t first) {
    size_t shift = (size_t)f->shifts[i];
    return first >= shift ? first - shift : first + f->width - shift;
}

/* A tile takes a short piece of every page, which the processor does not foresee. */
static inline __attribute__((always_inline)) void prefetch(const frame *f, size_t i, size_t first,
                                                           size_t count) {
    if (i >= f->rows || f->where[i] < 0 || (size_t)(f->where[i] + 1) * 2 * f->width > f->data.rows)
        return;
    const uint8_t *stored = f->data.data + (size_t)f->where[i] * 2 * f->width;
    size_t lane = stored_lane(f, i, first);
    for (size_t done = 0; done <= count; done += 32, lane += 32)
        __builtin_prefetch(stored + 2 * (lane < f->width ? lane : lane - f->width), 0, 2);
}

static void read_lanes(const frame *f, size_t i, size_t first, tile t) {
    uint8_t spare[2 * MAX_WIDTH];
    size_t count = smaller(t.lanes, f->width - first), lane = stored_lane(f, i, first);
    prefetch(f, i + 12, first, 0); /* one line, to have the page's address translated */
    prefetch(f, i + 4, first, count);
    const uint8_t *stored = stored_row(f, i, spare);
    if (lane + count <= f->width) {
        ops->split(t.data, t.lanes, stored + 2 * lane, count);
        return;
    }
    size_t head = f->width - lane;
    ops->split(t.data, t.lanes, stored + 2 * lane, head);
    ops->split(t.data + head, t.lanes, stored, count - head);
}

/* The transpose of `evaluate` on the rows from `start` on, depth first so that most of it runs in
 * the nearest cache. If they are all holes, it returns 0 and leaves the tile alone. */
static int transform(const frame *f, size_t first, tile t, size_t size, size_t start) {
    if (start >= f->rows || (size == 1 && f->where[start] < 0))
        return 0;
    if (size == 1) {
        read_lanes(f, start, first, t);
        return 1;
    }
    size_t half = size / 2;
    tile upper = from_row(t, half);
    int has_lower = transform(f, first, t, half, start);
    int has_upper = transform(f, first, upper, half, start + half);
    if (!has_lower && !has_upper)
        return 0;
    if (!has_lower || !has_upper)
        clear(has_lower ? upper : t, half);
    ops->unbutterfly(upper.data, t.data, t.lanes, half, skews[start + half]);
    return 1;
}

const char *run_sketch(job *j) {
    frame f;
    array out = j->argument[3];
    const char *error = open_frame(j, out.columns, &f);
    if (error)
        return error;
    if (f.rows > MAX_POINTS || out.rows > MAX_POINTS)
        return "a segment and its sketch have at most 32768 rows";
    size_t size = (size_t)1 << levels_for(out.rows), lanes = tile_lanes(f.width, size, 256);
    tile work = {workspace(j, 2 * lanes * (size + out.rows)), lanes};
    if (!work.data)
        return NO_MEMORY;
    tile sum = from_row(work, size);
    for (size_t first = 0; first < f.width; first += lanes) {
        clear(sum, out.rows);
        for (size_t start = 0; start < f.rows; start += size)
            if (transform(&f, first, work, size, start))
                add(sum, work, out.rows);
        for (size_t i = 0; i < out.rows; i++)
            store_row(sum, i, out, i, first);
    }
    return NULL;
}

const char *run_fingerprint(job *j) {
    frame f;
    array weights = j->argument[3], out = j->argument[4];
    if (weights.rows != 1 || weights.columns > 11 || out.columns > MAX_WIDTH)
        return "there must be one row of at most 11 weights";
    const char *error = open_frame(j, out.columns << weights.columns, &f);
    if (error)
        return error;
    if (out.rows != f.rows)
        return "the output has the wrong number of rows";
    const size_t plane = 2 * MAX_WIDTH, rows_at_once = plane / f.width;
    uint8_t *memory = workspace(j, 4 * plane);
    if (!memory)
        return NO_MEMORY;
    for (size_t start = 0; start < f.rows; start += rows_at_once) {
        size_t rows = smaller(rows_at_once, f.rows - start), count = rows * f.width;
        uint8_t *x = memory, *halves = memory + 2 * plane;
        for (size_t i = 0; i < rows; i++) {
            uint8_t *to = x + i * f.width;
            if (f.where[start + i] >= 0) {
                read_lanes(&f, start + i, 0, (tile){to, plane});
            } else {
                memset(to, 0, f.width);
                memset(to + plane, 0, f.width);
            }
        }
        for (size_t level = 0; level < weights.columns; level++) {
            count /= 2; /* splitting a plane parts its even lanes from its odd ones */
            ops->split(halves, plane / 2, x, count);
            ops->split(halves + plane, plane / 2, x + plane, count);
            ops->multiply_add(halves, halves + plane / 2, plane, count, entry(weights, 0, level));
            uint8_t *done = x;
            x = halves, halves = done;
        }
        ops->join(cell(out, start, 0), x, plane, count);
    }
    return NULL;
}
