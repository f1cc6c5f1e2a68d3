/* fit_each(x, n, k): fit k normals to every run of n values in x, on the caller's own threads. */
#include <mixem.h>
#include <stdlib.h>

static const mixem_api *mixem;

static int fit_one(const double *x, ptrdiff_t n, ptrdiff_t k, double *log_likelihood) {
    size_t size = mixem->workspace_size(MIXEM_FIT, n, 1, k, MIXEM_FULL, 1);
    double *memory = size ? (double *)malloc(3 * k * sizeof(double) + size) : NULL;
    if (memory == NULL) return size ? MIXEM_NULL_POINTER : MIXEM_BAD_SIZE;

    mixem_data data = mixem_rows(x, n, 1);
    mixem_normal model = {k, 1, MIXEM_FULL, memory, memory + k, memory + 2 * k};
    mixem_report report;
    int status = mixem->normal_fit(&data, &model, NULL, &report, 1, memory + 3 * k, size);
    if (status >= 0) *log_likelihood = report.log_likelihood;
    free(memory);
    return status;
}

static PyObject *fit_each(PyObject *self, PyObject *args) {
    Py_buffer x; /* contiguous float64 */
    Py_ssize_t n, k;
    (void)self;
    if (!PyArg_ParseTuple(args, "y*nn", &x, &n, &k)) return NULL;
    Py_ssize_t sets = n > 0 ? x.len / (Py_ssize_t)sizeof(double) / n : 0;
    PyObject *result = PyBytes_FromStringAndSize(NULL, sets * (Py_ssize_t)sizeof(double));
    int worst = MIXEM_OK;
    if (result != NULL) {
        double *out = (double *)PyBytes_AsString(result);
        Py_BEGIN_ALLOW_THREADS
#ifdef _OPENMP
#pragma omp parallel for reduction(min : worst)
#endif
        for (Py_ssize_t i = 0; i < sets; i++) {
            int status = fit_one((const double *)x.buf + i * n, n, k, out + i);
            if (status < worst) worst = status;
        }
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&x);
    if (worst < 0) {
        Py_CLEAR(result);
        PyErr_SetString(PyExc_ValueError, mixem->message(worst));
    }
    return result;
}

static PyMethodDef methods[] = {{"fit_each", fit_each, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef module = {
    PyModuleDef_HEAD_INIT, "c_example", NULL, -1, methods, NULL, NULL, NULL, NULL};

PyMODINIT_FUNC PyInit_c_example(void) {
    mixem = mixem_import();
    return mixem == NULL ? NULL : PyModule_Create(&module);
}
