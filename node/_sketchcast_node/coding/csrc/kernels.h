/* The kernels, free of Python. _native.pyi says what each one computes.
 *
 * A kernel checks the shapes and indices that it is given, and returns NULL or what was wrong. */
#pragma once

#include "tile.h"

#define MAX_POINTS 32768
#define MAX_ARGUMENTS 6

/* A C-contiguous array; one with a single dimension has one column. Only arrays of indices are
 * sure to be aligned. */
typedef struct {
    uint8_t *data;
    size_t rows, columns;
} array;

typedef struct {
    array argument[MAX_ARGUMENTS];
    void *memory; /* for the caller to free, so that a kernel may be abandoned at any point */
} job;

typedef struct {
    const char *name;
    /* A letter per argument: b for bytes, i for 64-bit integers, m for a matrix of symbols.
     * Capitals are written to. */
    const char *signature;
    const char *(*run)(job *);
} kernel;

extern const kernel kernels[]; /* ends with a NULL name */
extern const char NO_MEMORY[];

const char *run_gather(job *), *run_sketch(job *), *run_fingerprint(job *), *run_mix(job *),
    *run_reduce(job *), *run_solve(job *), *run_decode_lanes(job *);
const char *run_index(job *), *run_hash(job *), *run_search(job *), *run_join(job *),
    *run_irreducible(job *), *run_move(job *);

/* The job's one block of zeroed, aligned working memory, or NULL. */
uint8_t *workspace(job *, size_t bytes);

static inline int64_t *indices(array a) { return (int64_t *)(void *)a.data; }

static inline uint8_t *cell(array a, size_t i, size_t j) {
    return a.data + 2 * (i * a.columns + j);
}

static inline symbol entry(array a, size_t i, size_t j) { return symbol_at(cell(a, i, j), 1, 0); }

/* Between row i of a tile and row j of a matrix, whose lanes from `first` on the tile holds. */
static inline void load_row(tile t, size_t i, array a, size_t j, size_t first) {
    ops->split(row(t, i), t.lanes, cell(a, j, first), smaller(t.lanes, a.columns - first));
}

static inline void store_row(tile t, size_t i, array a, size_t j, size_t first) {
    ops->join(cell(a, j, first), row(t, i), t.lanes, smaller(t.lanes, a.columns - first));
}
