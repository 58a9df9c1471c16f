/* Serves the kernels on standard input and output, so that the Python tests can check a build for
 * another processor. PipedKernels in conftest.py is the client. */
#include <stdio.h>
#include <stdlib.h>

#include "kernels.h"

int main(void) {
    struct {
        char set[32], name[32];
    } request;
    field_init();
    rows_init();
    while (fread(&request, sizeof request, 1, stdin)) {
        const row_ops **set = supported;
        const kernel *k = kernels;
        while (*set && strcmp((*set)->name, request.set))
            set++;
        while (k->name && strcmp(k->name, request.name))
            k++;
        if (!(ops = *set) || !k->name)
            return 1;

        job j = {0};
        uint64_t sizes[MAX_ARGUMENTS][3]; /* bytes, rows, columns */
        size_t count = strlen(k->signature);
        for (size_t i = 0; i < count; i++) {
            uint64_t *size = sizes[i];
            if (!fread(size, sizeof sizes[i], 1, stdin))
                return 1;
            j.argument[i] = (array){malloc(size[0] + 1), size[1], size[2]};
            if (k->signature[i] == 'b')
                j.argument[i].rows = size[0];
            if (fread(j.argument[i].data, 1, size[0], stdin) != size[0])
                return 1;
        }
        const char *error = k->run(&j);
        char reply[128] = {0};
        strncpy(reply, error ? error : "", sizeof reply - 1);
        fwrite(reply, sizeof reply, 1, stdout);
        for (size_t i = 0; i < count; i++) {
            fwrite(j.argument[i].data, 1, sizes[i][0], stdout);
            free(j.argument[i].data);
        }
        free(j.memory);
        fflush(stdout);
    }
    return 0;
}
