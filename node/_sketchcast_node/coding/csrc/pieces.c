/* The kernels of alignment: hashing the windows of a file, searching for them, and moving bytes. */
#include "crc.h"
#include "kernels.h"

#define MAX_OFFSET ((int64_t)1 << 60)
#define STEPS 512 /* rolled before the hashes are looked up */
#define STREAMS 2 /* rolled side by side, since each step waits for the one before */

/* The windows of one length in some data, which is followed by endless zeros. */
typedef struct {
    crc crc;
    scaler past_window;
    const uint8_t *data;
    size_t size, length, stride;
    const uint64_t *index; /* the CRC of the first k * stride bytes for every k, or NULL */
} windows;

static uint64_t *words(array a) { return (uint64_t *)(void *)a.data; }

static int is_offset(int64_t value) { return value >= 0 && value <= MAX_OFFSET; }

/* Whether the numbers pair up as ranges that rise and end by `limit`. */
static int are_ranges(array bounds, size_t limit) {
    const int64_t *at = indices(bounds);
    for (size_t i = 0; i < bounds.rows; i++)
        if (at[i] < (i ? at[i - 1] : 0) || (uint64_t)at[i] > limit)
            return 0;
    return bounds.rows % 2 == 0;
}

static const char *open_windows(const job *j, windows *w) {
    array data = j->argument[0], terms = j->argument[1], index = j->argument[2];
    const int64_t *term = indices(terms);
    if (terms.rows != 3 || !is_offset(term[1]) || !term[1] || !is_offset(term[2]) || !term[2])
        return "the terms must be a modulus, a stride and a length";
    w->data = data.data, w->size = data.rows;
    w->stride = (size_t)term[1], w->length = (size_t)term[2];
    if (index.rows && index.rows != w->size / w->stride + 1)
        return "the index does not fit the data";
    w->index = index.rows ? words(index) : NULL;
    crc_init(&w->crc, (uint64_t)term[0]);
    scaler_init(&w->past_window, w->crc.modulus, crc_zeros(w->crc.modulus, w->length));
    return NULL;
}

static uint64_t with_zeros(const windows *w, uint64_t h, size_t zeros) {
    return zeros ? crc_times(w->crc.modulus, h, crc_zeros(w->crc.modulus, zeros)) : h;
}

static uint64_t prefix(const windows *w, size_t stop) {
    size_t extra = stop % w->stride;
    return crc_append(&w->crc, w->index[stop / w->stride], w->data + stop - extra, extra);
}

static uint64_t window(const windows *w, size_t start) {
    if (start >= w->size)
        return 0;
    size_t stored = smaller(w->length, w->size - start), zeros = w->length - stored;
    if (!w->index || stored <= w->stride)
        return with_zeros(w, crc_append(&w->crc, 0, w->data + start, stored), zeros);
    uint64_t before = scaled(&w->past_window, prefix(w, start));
    return with_zeros(w, prefix(w, start + stored), zeros) ^ before;
}

const char *run_index(job *j) {
    windows w;
    array extents = j->argument[3];
    const char *error = open_windows(j, &w);
    if (error)
        return error;
    if (!w.index || w.length != w.stride || !are_ranges(extents, w.size))
        return "there must be an index, a length of one stride, and extents within the data";
    const int64_t *extent = indices(extents);
    uint64_t *index = words(j->argument[2]), h = index[0] = 0;
    size_t next = 0;
    for (size_t k = 1, start = 0; k <= w.size / w.stride; k++, start += w.stride) {
        while (next < extents.rows && (size_t)extent[next + 1] <= start)
            next += 2;
        h = scaled(&w.past_window, h);
        if (next < extents.rows && (size_t)extent[next] < start + w.stride)
            h ^= crc_append(&w.crc, 0, w.data + start, w.stride);
        index[k] = h;
    }
    return NULL;
}

const char *run_hash(job *j) {
    windows w;
    array starts = j->argument[3], out = j->argument[4];
    const char *error = open_windows(j, &w);
    if (error)
        return error;
    if (out.rows != starts.rows)
        return "there must be one result per start";
    for (size_t i = 0; i < starts.rows; i++) {
        if (!is_offset(indices(starts)[i]))
            return "a start is out of range";
        words(out)[i] = window(&w, (size_t)indices(starts)[i]);
    }
    return NULL;
}

/* The hashes that a search looks for. A Bloom filter turns away nearly all the others: a hash's
 * top byte picks three bits, and its next bits pick the word in which they are set. */
typedef struct {
    const uint64_t *hashes;
    int64_t *places;
    uint64_t *filter;
    uint32_t *slots; /* open addressing: 1 + the number of the first hash with this value, or 0 */
    int filter_shift, slot_shift;
} wanted;

static uint64_t filter_bits(uint64_t top) {
    uint64_t one = 1, mixed = top * 0x9E3779B1;
    return one << top % 64 | one << (mixed >> 26) % 64 | one << (mixed >> 17) % 64;
}

static uint32_t *slot_of(const wanted *set, uint64_t h) {
    size_t slot = (size_t)(h >> set->slot_shift), last = (size_t)(UINT64_MAX >> set->slot_shift);
    while (set->slots[slot] && set->hashes[set->slots[slot] - 1] != h)
        slot = (slot + 1) & last;
    return &set->slots[slot];
}

static void note(const wanted *set, uint64_t h, size_t place) {
    uint32_t slot = *slot_of(set, h);
    if (slot && place < (uint64_t)set->places[slot - 1]) /* -1 counts as the highest */
        set->places[slot - 1] = (int64_t)place;
}

static const char *open_wanted(job *j, array hashes, array places, wanted *set) {
    if (places.rows != hashes.rows || hashes.rows >> 24)
        return "there must be one result per hash, and fewer than 2^24";
    int hash_bits = 64 - __builtin_clzll(hashes.rows | 1), slot_bits = hash_bits + 2;
    /* The filter is sparse while it fits the fastest cache, and fills up before it outgrows the next. */
    int word_bits = hash_bits <= 8 ? hash_bits + 4 : hash_bits <= 12 ? 12 : hash_bits;
    if (word_bits > 16)
        word_bits = hash_bits > 18 ? hash_bits - 2 : 16;
    size_t filter_bytes = sizeof(uint64_t) << word_bits;
    uint8_t *memory = workspace(j, filter_bytes + (sizeof(uint32_t) << slot_bits));
    if (!memory)
        return NO_MEMORY;
    *set = (wanted){.hashes = words(hashes), .places = indices(places)};
    set->filter = (void *)memory, set->filter_shift = 64 - word_bits;
    set->slots = (void *)(memory + filter_bytes), set->slot_shift = 64 - slot_bits;
    for (size_t i = 0; i < hashes.rows; i++) {
        uint64_t h = set->hashes[i], later = set->hashes[smaller(i + 16, hashes.rows - 1)];
        __builtin_prefetch(&set->slots[later >> set->slot_shift], 1);
        __builtin_prefetch(&set->filter[later << 8 >> set->filter_shift], 1);
        uint32_t *slot = slot_of(set, h);
        set->filter[h << 8 >> set->filter_shift] |= filter_bits(h >> 56);
        set->places[i] = -1 - (int64_t)*slot; /* a repeated hash points to its first until the end */
        *slot = *slot ? *slot : (uint32_t)i + 1;
    }
    return NULL;
}

typedef struct {
    size_t start, steps; /* of the window that was tested last, and how many more follow it */
    uint64_t h;
} stream;

/* What the inner loop needs, side by side so that one register reaches it all. */
typedef struct {
    uint64_t entering[256], leaving[256]; /* what a byte adds to the hash as it comes and goes */
    uint64_t filter_bits[256];
    struct {
        uint64_t h;
        size_t place;
    } passed[STREAMS * STEPS];
} roller;

/* Moves every stream on, and lists the windows that pass the filter. The loop stores nothing but
 * those: where speculation past stores is off, as on many virtual machines, a store per byte
 * makes it several times slower. */
__attribute__((always_inline)) static inline size_t
roll(roller *r, const windows *w, const wanted *set, stream *streams, size_t steps) {
    const uint64_t *filter = set->filter;
    const int shift = set->filter_shift;
    const size_t length = w->length;
    const uint8_t *at[STREAMS];
    uint64_t h[STREAMS];
    size_t count = 0;
    for (int s = 0; s < STREAMS; s++)
        at[s] = w->data + streams[s].start, h[s] = streams[s].h;
    for (const uint8_t *stop = at[0] + steps; at[0] < stop;)
#pragma GCC unroll 4
        for (int s = 0; s < STREAMS; s++) {
            h[s] = (h[s] << 8 ^ r->leaving[*at[s]]) ^ r->entering[h[s] >> 56 ^ at[s][length]];
            at[s]++;
            if (__builtin_expect(!(r->filter_bits[h[s] >> 56] & ~filter[h[s] << 8 >> shift]), 0))
                r->passed[count].h = h[s], r->passed[count++].place = (size_t)(at[s] - w->data);
        }
    for (int s = 0; s < STREAMS; s++)
        streams[s].h = h[s];
    return count;
}

#if defined(__x86_64__)
/* The same code. Its shifts by a variable take one step here, and three without BMI2. */
__attribute__((target("bmi,bmi2"))) static size_t roll_bmi2(roller *r, const windows *w,
                                                        const wanted *set, stream *all, size_t n) {
    return roll(r, w, set, all, n);
}
#endif

static void advance(roller *r, const windows *w, const wanted *set, stream *streams, size_t steps) {
    size_t count =
#if defined(__x86_64__)
        !is_portable() && __builtin_cpu_supports("bmi2") ? roll_bmi2(r, w, set, streams, steps) :
#endif
                                                         roll(r, w, set, streams, steps);
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(&set->slots[r->passed[i].h >> set->slot_shift]);
    for (size_t i = 0; i < count; i++)
        note(set, r->passed[i].h, r->passed[i].place);
    for (stream *s = streams; s < streams + STREAMS; s++)
        s->start += steps, s->steps -= steps;
}

const char *run_search(job *j) {
    windows w;
    wanted set;
    array ranges = j->argument[3];
    const char *error = open_windows(j, &w);
    if (error)
        return error;
    if (!are_ranges(ranges, w.size < w.length ? 0 : w.size - w.length + 1))
        return "the ranges must rise, and their windows lie within the data";
    if ((error = open_wanted(j, j->argument[4], j->argument[5], &set)))
        return error;
    roller r;
    for (int byte = 0; byte < 256; byte++) {
        r.entering[byte] = crc_append_byte(&w.crc, 0, (uint8_t)byte);
        r.leaving[byte] = scaled(&w.past_window, r.entering[byte]);
        r.filter_bits[byte] = filter_bits((uint64_t)byte);
    }

    /* Long ranges are cut up, so that all streams have work until near the end. */
    const int64_t *range = indices(ranges);
    size_t total = 0, next = 0, start = 0;
    for (size_t i = 0; i < ranges.rows; i += 2)
        total += (size_t)(range[i + 1] - range[i]);
    size_t longest = total / (4 * STREAMS) + 64;
    stream streams[STREAMS] = {0};
    for (;;) {
        const stream *shortest = NULL;
        for (stream *s = streams; s < streams + STREAMS; s++) {
            while (!s->steps && next < ranges.rows) {
                start = start > (size_t)range[next] ? start : (size_t)range[next];
                size_t count = smaller((size_t)range[next + 1] - start, longest);
                if (!count) {
                    next += 2;
                    continue;
                }
                *s = (stream){start, count - 1, window(&w, start)};
                note(&set, s->h, start);
                start += count;
            }
            if (s->steps && (!shortest || s->steps < shortest->steps))
                shortest = s;
        }
        if (!shortest)
            break;
        for (stream *s = streams; s < streams + STREAMS; s++)
            if (!s->steps) /* an idle stream repeats another, which does no harm */
                *s = *shortest;
        advance(&r, &w, &set, streams, smaller(shortest->steps, STEPS));
    }
    for (size_t i = 0; i < j->argument[4].rows; i++)
        if (set.places[i] < -1)
            set.places[i] = set.places[-2 - set.places[i]];
    return NULL;
}

const char *run_join(job *j) {
    array terms = j->argument[0], parts = j->argument[1], out = j->argument[2];
    if (terms.rows != 2 || !is_offset(indices(terms)[1]))
        return "the terms must be a modulus and a length";
    if (out.rows ? parts.rows % out.rows : parts.rows)
        return "every result must have as many parts as the others";
    scaler past_part;
    scaler_init(&past_part, words(terms)[0], crc_zeros(words(terms)[0], words(terms)[1]));
    const uint64_t *part = words(parts);
    for (size_t i = 0, family = out.rows ? parts.rows / out.rows : 0; i < out.rows; i++) {
        uint64_t h = 0;
        for (size_t k = 0; k < family; k++)
            h = scaled(&past_part, h) ^ *part++;
        words(out)[i] = h;
    }
    return NULL;
}

const char *run_irreducible(job *j) {
    array terms = j->argument[0];
    if (terms.rows != 2 || indices(terms)[1] < 2 || indices(terms)[1] > 64)
        return "the terms must be a polynomial and a degree of 2 to 64";
    int bits = (int)indices(terms)[1];
    uint64_t mask = UINT64_MAX >> (64 - bits), low = (words(terms)[0] | 1) & mask;
    while (!is_irreducible(low, bits))
        low = (low + 2) & mask;
    words(terms)[0] = low;
    return NULL;
}

const char *run_move(job *j) {
    array data = j->argument[0], lengths = j->argument[3], out = j->argument[4];
    const int64_t *from = indices(j->argument[1]), *to = indices(j->argument[2]);
    if (j->argument[1].rows != lengths.rows || j->argument[2].rows != lengths.rows)
        return "there must be one start and one place per length";
    for (size_t i = 0; i < lengths.rows; i++) {
        int64_t length = indices(lengths)[i];
        if (!is_offset(from[i]) || !is_offset(to[i]) || !is_offset(length) ||
            (uint64_t)(to[i] + length) > out.rows)
            return "a range lies outside the output";
        if (length && (uint64_t)from[i] < data.rows)
            memmove(out.data + to[i], data.data + from[i],
                    smaller((size_t)length, data.rows - (size_t)from[i]));
    }
    return NULL;
}
