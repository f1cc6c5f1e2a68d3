/* Fits a plan to each column of a matrix of counts, on threads of its own, and labels each count.
 *
 * It needs no Python.h, so it builds as a plain library:
 *
 *     cc -shared -fPIC -pthread -I MIXEM_INCLUDE plan_example.c -o plan_example.so
 *
 * Python passes it mixem.c_api_address() and plan.address, as the manual's page on the C API shows.
 */
#include <mixem.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

enum { THREADS = 4 };

typedef struct {
    const mixem_api *api;
    const mixem_layout *layout;
    mixem_sample first_column;
    ptrdiff_t columns, start;
    double *parameters;
    int64_t *labels;
    int *statuses;
} job;

/* Every THREADS-th column, from the job's start. */
static void *fit_some(void *argument) {
    const job *own = (const job *)argument;
    const mixem_api *api = own->api;
    mixem_sample sample = own->first_column;
    ptrdiff_t n = sample.data.n;
    size_t size = api->plan_workspace_size(own->layout, n, 1);
    void *workspace = malloc(size); /* NULL gives a status too */

    for (ptrdiff_t j = own->start; j < own->columns; j += THREADS) {
        double *parameters = own->parameters + j * own->layout->size;
        sample.data.x = (const double *)own->first_column.data.x + j;
        int status = api->plan_fit(own->layout, &sample, parameters, NULL, 1, workspace, size);
        if (status >= 0) {
            int64_t *labels = own->labels + j * n;
            int predicted = api->plan_predict(own->layout, &sample, parameters, NULL, NULL, labels,
                                              1, workspace, size);
            if (predicted < 0) status = predicted;
        }
        own->statuses[j] = status;
    }
    free(workspace);
    return NULL;
}

/* In: counts (n, columns) and exposure (n). Out: parameters (columns, size), labels (columns, n)
 * and statuses (columns). If it returns a negative status, `why` (200 bytes) says what is wrong. */
int fit_columns(const mixem_api *api, const mixem_plan *plan, const double *counts,
                const double *exposure, ptrdiff_t n, ptrdiff_t columns, ptrdiff_t size,
                double *parameters, int64_t *labels, int *statuses, char *why) {
    mixem_sample sample;
    memset(&sample, 0, sizeof sample);
    sample.data = mixem_rows(counts, n, 1);
    sample.data.row_stride = columns * (ptrdiff_t)sizeof(double);
    sample.exposure.values = exposure;
    sample.exposure.columns = 1;

    /* With this flag the threads never need the GIL, so our caller may even hold it. */
    const mixem_layout *layout;
    int status = api->plan_layout(plan, &sample, MIXEM_NEVER_TAKE_GIL, &layout, why, 200);
    if (status < 0) return status;
    if (layout->size != size) {
        api->layout_release(layout);
        strcpy(why, "size is not the number of the model's parameters");
        return MIXEM_BAD_SIZE;
    }

    pthread_t threads[THREADS];
    int is_started[THREADS];
    job jobs[THREADS];
    for (int t = 0; t < THREADS; t++) {
        job own = {api, layout, sample, columns, t, parameters, labels, statuses};
        jobs[t] = own;
        is_started[t] = pthread_create(&threads[t], NULL, fit_some, &jobs[t]) == 0;
        if (!is_started[t]) fit_some(&jobs[t]);
    }
    for (int t = 0; t < THREADS; t++)
        if (is_started[t]) pthread_join(threads[t], NULL);
    api->layout_release(layout);
    return MIXEM_OK;
}
