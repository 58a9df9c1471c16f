/* lstat() of many names in one call. See statuses.py, which does the same without a compiler. */

#include <Python.h>

#include <fcntl.h>
#include <stdint.h>
#include <string.h>
#include <sys/stat.h>

#ifdef __APPLE__
#define st_mtim st_mtimespec
#define st_ctim st_ctimespec
#endif

enum { FIELDS = 5, STATUS_BYTES = 8 * FIELDS };

static uint64_t nanoseconds(struct timespec time) {
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static void look_up(int folder, const char *name, unsigned char *out) {
    struct stat s;
    if (fstatat(folder, name, &s, AT_SYMLINK_NOFOLLOW)) {
        memset(out, 0, STATUS_BYTES);
        return;
    }
    uint64_t fields[FIELDS] = {s.st_ino, s.st_mode, (uint64_t)s.st_size, nanoseconds(s.st_mtim),
                               nanoseconds(s.st_ctim)};
    for (int i = 0; i < STATUS_BYTES; i++)
        out[i] = (unsigned char)(fields[i / 8] >> 8 * (i % 8));
}

/* statuses(folder, names): each of `names` ends with a NUL. */
static PyObject *statuses(PyObject *Py_UNUSED(module), PyObject *arguments) {
    int folder;
    PyObject *joined;
    char *names;
    Py_ssize_t length, count = 0;
    if (!PyArg_ParseTuple(arguments, "iS", &folder, &joined) ||
        PyBytes_AsStringAndSize(joined, &names, &length))
        return NULL;
    for (Py_ssize_t i = 0; i < length; i++)
        count += !names[i];
    PyObject *result = PyBytes_FromStringAndSize(NULL, count * STATUS_BYTES);
    if (!result)
        return NULL;
    unsigned char *out = (unsigned char *)PyBytes_AsString(result);
    Py_BEGIN_ALLOW_THREADS
    for (; count--; names += strlen(names) + 1, out += STATUS_BYTES)
        look_up(folder, names, out);
    Py_END_ALLOW_THREADS
    return result;
}

static PyMethodDef functions[] = {
    {"statuses", statuses, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_statuses", .m_size = -1,
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__statuses(void) { return PyModule_Create(&definition); }
