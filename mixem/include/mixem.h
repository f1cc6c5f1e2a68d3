/* mixem's C interface. docs/c-api.md has examples.
 *
 * Compile with mixem.get_include() on the include path, and link nothing. Get the table of functions
 * once: by mixem_import(), with the GIL, or as the address that mixem.c_api_address() gives. Only
 * mixem_import() needs Python.h. It is left out if that header is not on the include path, or if
 * MIXEM_NO_PYTHON is defined.
 *
 * The caller need not hold the GIL, and any number of threads may call at once, each with its own
 * workspace. The functions of versions 1 to 3 never take the GIL and allocate nothing. Those of a
 * plan have their own rules, below.
 *
 * `threads` is the most that a call may use, and 0 is mixem's default. Results do not depend on
 * it. Inside your own parallel region, pass 1. Arrays are row-major.
 */
#ifndef MIXEM_H
#define MIXEM_H

#if !defined(MIXEM_NO_PYTHON) && defined(__has_include)
#if !__has_include(<Python.h>) && !defined(Py_PYTHON_H)
#define MIXEM_NO_PYTHON
#endif
#endif
#if !defined(MIXEM_NO_PYTHON) && !defined(Py_PYTHON_H)
#include <Python.h>
#endif
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Later versions add functions at the end of the table, and change nothing else. */
#define MIXEM_API_VERSION 4

/* BEGIN DECLARATIONS */
/* From here to the matching line there is only plain C, which cffi can read. */

/* Statuses. With a positive one the outputs are valid but doubtful. With a negative one the model
 * is unchanged and the other outputs mean nothing. */
enum {
    MIXEM_OK = 0,
    MIXEM_MAX_ITER = 1,
    MIXEM_DEGENERATE = 2, /* a component collapsed and rests on a floor, or has no rows */
    MIXEM_IMPRECISE = 3,  /* digits were lost */
    MIXEM_NULL_POINTER = -1,
    MIXEM_BAD_SIZE = -2,
    MIXEM_BAD_OPTION = -3,
    MIXEM_SMALL_WORKSPACE = -4,
    MIXEM_BAD_MODEL = -5,
    MIXEM_BAD_DATA = -6,
    MIXEM_BAD_WEIGHT = -7,
    MIXEM_TOO_FEW_ROWS = -8,
    /* Only the functions of a plan give these. */
    MIXEM_BAD_PLAN = -9,     /* it is no plan, or its Python object no longer exists */
    MIXEM_BAD_FIELDS = -10,  /* the sample's columns or fields do not suit the plan or the layout */
    MIXEM_NO_MEMORY = -11,
    MIXEM_NEEDS_GIL = -12,   /* the work needs Python, and MIXEM_NEVER_TAKE_GIL forbids that */
    MIXEM_PYTHON_ERROR = -13 /* Ctrl-C, which stays pending; or an exception, which is printed */
};

/* The covariances are (k, d, d), (d, d), (k, d) and (k). Of a matrix, only the lower triangle
 * is read. */
enum { MIXEM_FULL = 0, MIXEM_TIED = 1, MIXEM_DIAG = 2, MIXEM_SPHERICAL = 3 };
enum { MIXEM_FLOAT64 = 0, MIXEM_FLOAT32 = 1 };
enum { MIXEM_STEP = 0, MIXEM_FIT = 1 };
/* The parameters are the rate; p; the scale; and the shape and then the scale. */
enum { MIXEM_POISSON = 0, MIXEM_BINOMIAL = 1, MIXEM_EXPONENTIAL = 2, MIXEM_GAMMA = 3 };

typedef struct {
    const void *x; /* n rows and d columns, aligned for their type */
    ptrdiff_t n, d;
    ptrdiff_t row_stride, column_stride; /* in bytes */
    int type;
    const double *weight; /* (n) frequencies, or NULL */
} mixem_data;

typedef struct {
    ptrdiff_t k, d;
    int structure;
    double *weights; /* (k) */
    double *mean;    /* (k, d) */
    double *covariance;
} mixem_normal;

typedef struct {
    double tol; /* on the estimated distance to the optimum, in total log-likelihood */
    ptrdiff_t max_iter;
    uint64_t seed;
    int n_init; /* the number of starts, or 0 to start from the model as it is */
} mixem_options;

typedef struct {
    double log_likelihood;
    ptrdiff_t n_iter, n_passes; /* from the start that won */
} mixem_report;

/* Components of an exponential family, in which each column has its own parameters. */
typedef struct {
    ptrdiff_t k, d;
    int family;
    double *weights; /* (k) */
    double *params;  /* (parameters, k, d) */
} mixem_cells;

/* Data sets that lie one after another: set i is rows bounds[i] up to bounds[i + 1]. */
typedef struct {
    ptrdiff_t count;
    const ptrdiff_t *bounds; /* (count + 1) */
    int *statuses;           /* out (count) */
    mixem_report *reports;   /* out (count), or NULL */
} mixem_batch;

/* A Markov chain over the rows. Series i is rows bounds[i] up to bounds[i + 1], and none is empty. */
typedef struct {
    ptrdiff_t k;
    const double *initial;    /* (k) */
    const double *transition; /* (k, k), from the row's state to the column's */
    ptrdiff_t count;          /* of the series; not read without bounds */
    const ptrdiff_t *bounds;  /* (count + 1), from 0 to n; or NULL if all rows are one series */
} mixem_chain;

/* Plans: every model, as mixem.fit fits it.
 *
 * A mixem.Plan specifies the model and the options in Python. plan_layout applies it to samples of
 * one form, and all other functions take the layout that this gives.
 *
 * Lifetime. A `mixem_plan *` does not keep its Python object alive: you must, until your last
 * plan_layout has returned. Afterwards the pointer gives MIXEM_BAD_PLAN. A layout needs neither,
 * and is valid until you release it.
 *
 * The GIL. plan_layout and layout_release take it for a moment. The other functions run without
 * Python, but for the cases that docs/c-api.md lists, such as censored rows and large data sets.
 * They then take the GIL themselves, from the calling thread. So do not hold it while you wait for
 * threads that call them, or else pass MIXEM_NEVER_TAKE_GIL.
 *
 * Memory. The workspace is enough for a usual fit. A long search takes more from malloc, and every
 * call frees what it took. */
typedef struct mixem_plan mixem_plan;

enum { MIXEM_NEVER_TAKE_GIL = 1 };

/* A contiguous (n, columns) array. Without it, both members are zero. */
typedef struct {
    const double *values;
    ptrdiff_t columns;
} mixem_field;

/* The fields of a mixem.Sample. Set all to zero, and then fill in those that you have. NaN in x is
 * a missing cell. */
typedef struct {
    mixem_data data;                 /* x, and any weights */
    const int64_t *label;            /* (n): the known component, or -1 */
    const unsigned char *stratified; /* (n): 0 or 1 */
    const int64_t *group;            /* (n) keys */
    const int64_t *sequence;         /* (n) keys; without them a chain's rows are one series */
    const double *upper;             /* (n) */
    const double *window;            /* (2): the same for all rows */
    const double *row_windows;       /* (n, 2) */
    mixem_field trials, exposure;    /* 1 or d columns */
    mixem_field covariates, concomitants;
    mixem_field error_variance;      /* 1 or d columns of variances, or d d of matrices */
} mixem_sample;

/* One named array within a parameter vector, such as "weights", "mean" or "transition". */
typedef struct {
    const char *name;
    ptrdiff_t offset, size; /* in doubles */
    ptrdiff_t ndim;
    const ptrdiff_t *shape; /* (ndim) */
} mixem_parameter;

/* Only plan_layout makes one, since more follows these members. */
typedef struct {
    ptrdiff_t k, d;
    ptrdiff_t size;            /* the doubles in a parameter vector */
    ptrdiff_t n_free;          /* the free parameters, as AIC and BIC count them on regular data */
    ptrdiff_t statistics_size; /* the doubles in plan_expect's statistics */
    ptrdiff_t count;
    const mixem_parameter *parameters; /* (count), in their order; the first is "weights" */
    int needs_gil;                     /* whether every fit takes the GIL */
} mixem_layout;

typedef struct {
    int version;

    /* A sentence for a status. Never NULL. */
    const char *(*message)(int status);

    /* The bytes of workspace for n rows or fewer, or 0 if the arguments are invalid. No alignment
     * is needed. normal_fit needs MIXEM_FIT, and the other functions of version 1 the smaller
     * MIXEM_STEP. For posterior and linear_sweep, give MIXEM_DIAG. The cells_, weights_ and chain_
     * functions have sizes of their own. */
    size_t (*workspace_size)(int task, ptrdiff_t n, ptrdiff_t d, ptrdiff_t k, int structure,
                             int threads);

    /* The doubles in normal_sweep's statistics, or 0 if the arguments are invalid. */
    ptrdiff_t (*statistics_size)(ptrdiff_t d, ptrdiff_t k, int structure);

    /* From log-densities, one column for each component, and the mixing weights: posterior (n, k),
     * times the rows' weights, and the log-likelihood. Either output may be NULL. */
    int (*posterior)(const mixem_data *log_density, const double *weights, double *posterior,
                     double *log_likelihood, int threads, void *workspace, size_t size);

    /* The E-step of an exponential family. The rows of `data` are its sufficient statistics t, and
     * log(weight * density) is offset[c] + natural[c] . t, but for a term that all components
     * share. Out, 1 + k (1 + d) doubles: the log-likelihood without that term, then for each
     * component the sums of the posterior and of the posterior times t. */
    int (*linear_sweep)(const mixem_data *data, ptrdiff_t k, const double *offset,
                        const double *natural, double *statistics, int threads, void *workspace,
                        size_t size);

    /* The E-step. Out: the log-likelihood, then for each component the posterior-weighted sums of
     * 1, of z = x - mean, and of z z' (full and tied) or z * z (the others). */
    int (*normal_sweep)(const mixem_data *data, const mixem_normal *model, double *statistics,
                        int threads, void *workspace, size_t size);

    /* Adds the statistics of more rows, swept under the same model. */
    int (*merge)(double *total, const double *part, ptrdiff_t count, int threads);

    /* The M-step: replaces the model that the statistics were swept under. MIXEM_IMPRECISE means
     * that a mean moved by over 100 standard deviations; the next iteration repairs that. It sees
     * no rows, and so no floor: after MIXEM_DEGENERATE the likelihood means little. */
    int (*normal_maximize)(const double *statistics, mixem_normal *model, int threads,
                           void *workspace, size_t size);

    /* A whole fit. From one start on small data it is mixem.fit's. Several starts all run to their
     * ends, and the likeliest wins. `options` may be NULL for {1e-4, 10000, 0, 1}, and `report`
     * may be NULL. */
    int (*normal_fit)(const mixem_data *data, mixem_normal *model, const mixem_options *options,
                      mixem_report *report, int threads, void *workspace, size_t size);

    /* For each row, whatever its weight: log_density (n), posterior (n, k) and the likeliest
     * component (n). Any of them may be NULL. */
    int (*normal_predict)(const mixem_data *data, const mixem_normal *model, double *log_density,
                          double *posterior, int64_t *label, int threads, void *workspace,
                          size_t size);

    /* From version 2. */

    /* The bytes of workspace for cells_fit and cells_predict, or 0 if the arguments are invalid. */
    size_t (*cells_workspace_size)(int family, ptrdiff_t n, ptrdiff_t d, ptrdiff_t k, int threads);

    /* As normal_fit and normal_predict. `sizes` (n) is each row's positive exposure or trials, or
     * NULL for ones: so a binomial without them is a Bernoulli. Other families take only NULL. */
    int (*cells_fit)(const mixem_data *data, const double *sizes, mixem_cells *model,
                     const mixem_options *options, mixem_report *report, int threads,
                     void *workspace, size_t size);
    int (*cells_predict)(const mixem_data *data, const double *sizes, const mixem_cells *model,
                         double *log_density, double *posterior, int64_t *label, int threads,
                         void *workspace, size_t size);

    /* A whole fit of each set, with its own status. The models' arrays have a first axis over the
     * sets. Each thread needs the workspace of a fit of the longest set on one thread, and no more
     * threads are used than there is room for. The call fails only for bad arguments, and then
     * sets no status. A set that fails gets no report. */
    int (*normal_fit_many)(const mixem_data *data, const mixem_batch *batch, mixem_normal *models,
                           const mixem_options *options, int threads, void *workspace, size_t size);
    int (*cells_fit_many)(const mixem_data *data, const double *sizes, const mixem_batch *batch,
                          mixem_cells *models, const mixem_options *options, int threads,
                          void *workspace, size_t size);

    /* The weights (m) of known components, as mixem.fit_weights finds them. A row of `likelihood`
     * has its density under each, or with `logs` the log. `tol` bounds the largest gradient, and
     * `options` may be NULL for {1e-6, 100000, 0, 1}. The start is even weights, or with an n_init
     * of 0 those given. MIXEM_IMPRECISE means that rounding holds the gradient above `tol`. */
    size_t (*weights_workspace_size)(ptrdiff_t n, ptrdiff_t m, int threads);
    int (*weights_fit)(const mixem_data *likelihood, int logs, double *weights,
                       const mixem_options *options, mixem_report *report, int threads,
                       void *workspace, size_t size);

    /* From version 3. */

    /* The bytes of workspace for the next two, or 0 if the arguments are invalid. */
    size_t (*chain_workspace_size)(ptrdiff_t n, ptrdiff_t k, int threads);

    /* Forward-backward, from log-densities with a column for each state. All rows of a series have
     * one weight. Out, either of which may be NULL: posterior (n, k), times that weight; and
     * 1 + k + k k statistics: the log-likelihood, and the expected counts of the first states and
     * of the transitions. */
    int (*chain_posterior)(const mixem_data *log_density, const mixem_chain *chain,
                           double *posterior, double *statistics, int threads, void *workspace,
                           size_t size);

    /* Viterbi's likeliest path (n), and the weighted log of its joint density with the rows. Either
     * may be NULL. */
    int (*chain_path)(const mixem_data *log_density, const mixem_chain *chain, int64_t *path,
                      double *log_joint, int threads, void *workspace, size_t size);

    /* From version 4. */

    /* With the GIL: the pointer for a PyObject *, or NULL with a TypeError set if that is no
     * mixem.Plan. As an integer it is plan.address. */
    const mixem_plan *(*plan_of)(void *object);

    /* The layout for samples with this one's columns and fields. They may differ from it in their
     * rows, and in having weights, labels or a chain's sequence. Its x is read only for the levels
     * of categorical columns; otherwise n may be 0. `flags` is 0 or MIXEM_NEVER_TAKE_GIL, and holds
     * for all calls with the layout. On failure `why`, unless it is NULL, gets a sentence of at most
     * `why_size` bytes. */
    int (*plan_layout)(const mixem_plan *plan, const mixem_sample *sample, int flags,
                       const mixem_layout **layout, char *why, size_t why_size);

    /* Once for each plan_layout that succeeded, after your last use. NULL is ignored. */
    void (*layout_release)(const mixem_layout *layout);

    /* The bytes of workspace for data sets of n rows or fewer, or 0 if the arguments are invalid.
     * Only plan_fit_many needs it for more than one thread. */
    size_t (*plan_workspace_size)(const mixem_layout *layout, ptrdiff_t n, int threads);

    /* The whole fit, with its search. Out: the parameters (layout->size), which have the bits of
     * mixem.fit's, and the report unless that is NULL. A `threads` of 0 is the plan's option. */
    int (*plan_fit)(const mixem_layout *layout, const mixem_sample *sample, double *parameters,
                    mixem_report *report, int threads, void *workspace, size_t size);

    /* The same for each set, as normal_fit_many. Out: parameters (count, layout->size). */
    int (*plan_fit_many)(const mixem_layout *layout, const mixem_sample *sample,
                         const mixem_batch *batch, double *parameters, int threads,
                         void *workspace, size_t size);

    /* The E-step. Out, layout->statistics_size doubles: the log-likelihood, and then sums whose
     * order is mixem's own. */
    int (*plan_expect)(const mixem_layout *layout, const mixem_sample *sample,
                       const double *parameters, double *statistics, int threads, void *workspace,
                       size_t size);

    /* The M-step: replaces the parameters that plan_expect was given. It takes the same sample, on
     * whose scale priors and numerical limits depend. Statuses are as for normal_maximize. */
    int (*plan_maximize)(const mixem_layout *layout, const mixem_sample *sample,
                         const double *statistics, double *parameters, int threads,
                         void *workspace, size_t size);

    /* What the model's logpdf, posterior and predict give: log_density (n), posterior (n, k) and
     * label (n). Any of them may be NULL. */
    int (*plan_predict)(const mixem_layout *layout, const mixem_sample *sample,
                        const double *parameters, double *log_density, double *posterior,
                        int64_t *label, int threads, void *workspace, size_t size);
} mixem_api;

/* END DECLARATIONS */

/* Contiguous float64 rows without weights. */
static inline mixem_data mixem_rows(const double *x, ptrdiff_t n, ptrdiff_t d) {
    const ptrdiff_t item = (ptrdiff_t)sizeof(double);
    mixem_data data = {x, n, d, d * item, item, MIXEM_FLOAT64, NULL};
    return data;
}

#ifndef MIXEM_NO_PYTHON
/* The table, which lives as long as the process. On failure NULL, with an exception set. */
static inline const mixem_api *mixem_import(void) {
    const mixem_api *api = (const mixem_api *)PyCapsule_Import("mixem._C_API", 0);
    if (api != NULL && api->version < MIXEM_API_VERSION) {
        PyErr_Format(PyExc_ImportError,
                     "this extension needs version %d of mixem's C API, but the installed mixem "
                     "has version %d: upgrade mixem, or rebuild the extension against it",
                     MIXEM_API_VERSION, api->version);
        return NULL;
    }
    return api;
}
#endif

#ifdef __cplusplus
}
#endif

#endif
