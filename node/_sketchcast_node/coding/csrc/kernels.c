#include "kernels.h"

#include <stdlib.h>

const char NO_MEMORY[] = "out of memory";

const kernel kernels[] = {
    {"gather", "biiM", run_gather},
    {"sketch", "biiM", run_sketch},
    {"fingerprint", "biimM", run_fingerprint},
    {"mix", "mmM", run_mix},
    {"reduce", "MI", run_reduce},
    {"solve", "miM", run_solve},
    {"decode_lanes", "miIMM", run_decode_lanes},
    {"make_index", "biIi", run_index},
    {"hash_windows", "biiiI", run_hash},
    {"search", "biiiiI", run_search},
    {"join", "iiI", run_join},
    {"irreducible", "I", run_irreducible},
    {"move", "biiiB", run_move},
    {NULL, NULL, NULL},
};

uint8_t *workspace(job *j, size_t bytes) {
    if (posix_memalign(&j->memory, VECTOR, bytes ? bytes : 1))
        return j->memory = NULL;
    return memset(j->memory, 0, bytes);
}
