/* The Python module: checks the types of the arguments, and runs a kernel without the GIL. */
#include <Python.h>

#include <errno.h>
#include <setjmp.h>
#include <signal.h>
#include <stdlib.h>

#include "kernels.h"

/* Reading a mapped file raises SIGBUS once the file has been cut short, or if the disk fails. */
static const char UNREADABLE[] = "a file shrank or became unreadable while it was in use";
static _Thread_local sigjmp_buf *volatile escape;
static struct sigaction earlier_action;

static void on_bus_error(int number) {
    if (escape)
        siglongjmp(*escape, 1);
    sigaction(number, &earlier_action, NULL);
    earlier_action = (struct sigaction){.sa_handler = SIG_DFL}; /* in case it leads back here */
    raise(number);
}

/* Checked before each read of a frame, since others, such as faulthandler, set handlers too. */
static void catch_bus_errors(void) {
    struct sigaction now, ours = {.sa_handler = on_bus_error, .sa_flags = SA_NODEFER};
    if (!sigaction(SIGBUS, NULL, &now) && now.sa_handler != on_bus_error)
        sigaction(SIGBUS, &ours, &earlier_action);
}

static const char *run_guarded(const kernel *k, job *j) {
    sigjmp_buf here;
    if (sigsetjmp(here, 0)) {
        escape = NULL;
        return UNREADABLE;
    }
    escape = &here;
    const char *error = k->run(j);
    escape = NULL;
    return error;
}

static int view_as(PyObject *object, char letter, Py_buffer *view, array *a) {
    int writable = letter < 'a', kind = letter | ' ';
    if (PyObject_GetBuffer(object, view, PyBUF_C_CONTIGUOUS | (writable ? PyBUF_WRITABLE : 0)))
        return -1;
    *a = (array){view->buf, (size_t)view->len, 1};
    if (kind == 'b')
        return 0;
    if (kind == 'i' && view->ndim == 1 && view->itemsize == 8 && (uintptr_t)view->buf % 8 == 0) {
        a->rows /= 8;
        return 0;
    }
    if (kind == 'm' && view->ndim == 2 && view->itemsize == 2) {
        a->rows = (size_t)view->shape[0], a->columns = (size_t)view->shape[1];
        return 0;
    }
    PyBuffer_Release(view);
    PyErr_SetString(PyExc_TypeError,
                    kind == 'i' ? "expected an aligned int64 vector" : "expected a uint16 matrix");
    return -1;
}

static void raise_error(const kernel *k, const char *error) {
    if (error == NO_MEMORY) {
        PyErr_NoMemory();
    } else if (error == UNREADABLE) {
        PyObject *details = Py_BuildValue("is", EIO, error);
        if (details)
            PyErr_SetObject(PyExc_OSError, details);
        Py_XDECREF(details);
    } else {
        PyErr_Format(PyExc_ValueError, "%s: %s", k->name, error);
    }
}

static PyObject *call(PyObject *index, PyObject *const *arguments, Py_ssize_t count) {
    const kernel *k = &kernels[PyLong_AsLong(index)];
    if ((size_t)count != strlen(k->signature))
        return PyErr_Format(PyExc_TypeError, "%s takes %zu arrays", k->name, strlen(k->signature));
    Py_buffer views[MAX_ARGUMENTS];
    job j = {0};
    Py_ssize_t n = 0, bytes = 0;
    while (n < count && !view_as(arguments[n], k->signature[n], &views[n], &j.argument[n]))
        bytes += views[n++].len;
    if (n == count) {
        if (k->signature[0] == 'b')
            catch_bus_errors();
        /* Winning the GIL back can take far longer than a small job does. */
        PyThreadState *thread = bytes > 4096 ? PyEval_SaveThread() : NULL;
        const char *error = run_guarded(k, &j);
        free(j.memory);
        if (thread)
            PyEval_RestoreThread(thread);
        if (error)
            raise_error(k, error);
    }
    while (n--)
        PyBuffer_Release(&views[n]);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing)) {
    PyObject *names = PyList_New(0);
    for (const row_ops **set = supported; names && *set; set++) {
        PyObject *name = PyUnicode_FromString((*set)->name);
        if (!name || PyList_Append(names, name))
            Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *use(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *name;
    if (!PyArg_ParseTuple(arguments, "s", &name))
        return NULL;
    for (const row_ops **set = supported; *set; set++)
        if (!strcmp((*set)->name, name)) {
            ops = *set;
            return Py_NewRef(Py_None);
        }
    return PyErr_Format(PyExc_ValueError, "this processor has no %s", name);
}

static PyMethodDef functions[] = {
    {"instruction_sets", instruction_sets, METH_NOARGS, NULL},
    {"use", use, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static PyMethodDef kernel_method = {"kernel", (PyCFunction)(void (*)(void))call, METH_FASTCALL,
                                    NULL};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1,
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__native(void) {
    if (!ops) {
        field_init();
        rows_init();
    }
    PyObject *module = PyModule_Create(&definition);
    for (long i = 0; module && kernels[i].name; i++) {
        PyObject *index = PyLong_FromLong(i);
        PyObject *function = index ? PyCFunction_New(&kernel_method, index) : NULL;
        if (PyModule_AddObjectRef(module, kernels[i].name, function))
            Py_CLEAR(module);
        Py_XDECREF(index);
        Py_XDECREF(function);
    }
    return module;
}
