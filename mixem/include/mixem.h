/* mixem's C interface. docs/c-api.md has examples.
 *
 * Compile with mixem.get_include() on the include path, and link nothing. Get the table of
 * functions once: from mixem_import(), with the GIL held, or at the address that
 * mixem.c_api_address() gives. Only mixem_import() needs Python.h. That function is left out if
 * Python.h is not on the include path, or if MIXEM_NO_PYTHON is defined.
 *
 * The caller need not hold the GIL, and any number of threads may call at once, each with its own
 * workspace. The functions of versions 1 to 3 never take the GIL and allocate nothing. The plan
 * functions have different rules, which are given below.
 *
 * `threads` is the largest number of threads that a call may use, and 0 is mixem's default.
 * Results do not depend on it. Inside your own parallel region, pass 1. `workspace` is memory that
 * you provide, and `size` is its length in bytes.
 *
 * Arrays are row-major, with the shapes given in parentheses: n is the number of rows, d of
 * columns, and k of components. A function that returns an int returns a status.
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

/* Statuses. A positive status is a warning: the outputs are valid but doubtful. A negative status
 * is an error: the model is unchanged, and the other outputs are undefined. */
enum {
    MIXEM_OK = 0,
    MIXEM_MAX_ITER = 1,
    MIXEM_DEGENERATE = 2, /* a component collapsed to the variance floor, or has no rows */
    MIXEM_IMPRECISE = 3,  /* digits were lost to rounding */
    MIXEM_NULL_POINTER = -1,
    MIXEM_BAD_SIZE = -2,
    MIXEM_BAD_OPTION = -3,
    MIXEM_SMALL_WORKSPACE = -4,
    MIXEM_BAD_MODEL = -5,
    MIXEM_BAD_DATA = -6,
    MIXEM_BAD_WEIGHT = -7,
    MIXEM_TOO_FEW_ROWS = -8,
    /* Only the plan functions return the following. */
    MIXEM_BAD_PLAN = -9,     /* the pointer is not a plan, or its Python object is gone */
    MIXEM_BAD_FIELDS = -10,  /* the sample's columns or fields do not suit the plan or the layout */
    MIXEM_NO_MEMORY = -11,
    MIXEM_NEEDS_GIL = -12,   /* the work needs Python, and MIXEM_NEVER_TAKE_GIL forbids that */
    MIXEM_PYTHON_ERROR = -13 /* Ctrl-C, which stays pending; or an exception, which is printed */
};

/* Covariance structures. In this order, `covariance` has the shape (k, d, d), (d, d), (k, d) or
 * (k). Only the lower triangle of a matrix is read. */
enum { MIXEM_FULL = 0, MIXEM_TIED = 1, MIXEM_DIAG = 2, MIXEM_SPHERICAL = 3 };
/* The type of the values in a mixem_data. */
enum { MIXEM_FLOAT64 = 0, MIXEM_FLOAT32 = 1 };
/* The task for workspace_size: a single step or prediction, or a whole fit. */
enum { MIXEM_STEP = 0, MIXEM_FIT = 1 };
/* The families of a mixem_cells. A Poisson's parameter is its rate, a binomial's its probability,
 * and an exponential's its scale. A gamma has its shape and then its scale. */
enum { MIXEM_POISSON = 0, MIXEM_BINOMIAL = 1, MIXEM_EXPONENTIAL = 2, MIXEM_GAMMA = 3 };

/* A matrix of data, with optional row weights. */
typedef struct {
    const void *x; /* n rows and d columns, aligned for their type */
    ptrdiff_t n, d;
    ptrdiff_t row_stride, column_stride; /* in bytes */
    int type;
    const double *weight; /* (n) frequency weights, or NULL */
} mixem_data;

/* A Gaussian mixture model. The caller allocates its arrays. */
typedef struct {
    ptrdiff_t k, d;
    int structure;
    double *weights; /* (k) */
    double *mean;    /* (k, d) */
    double *covariance;
} mixem_normal;

typedef struct {
    double tol; /* stop within this estimated distance of the optimum, in total log-likelihood */
    ptrdiff_t max_iter;
    uint64_t seed;
    int n_init; /* the number of starts, or 0 to start from the model as it is */
} mixem_options;

typedef struct {
    double log_likelihood;
    ptrdiff_t n_iter, n_passes; /* iterations, and passes over the data, of the best start */
} mixem_report;

/* A mixture of a univariate exponential family, with separate parameters for each column. */
typedef struct {
    ptrdiff_t k, d;
    int family;
    double *weights; /* (k) */
    double *params;  /* (parameters, k, d) */
} mixem_cells;

/* A batch of consecutive data sets: data set i is rows bounds[i] up to bounds[i + 1]. */
typedef struct {
    ptrdiff_t count;
    const ptrdiff_t *bounds; /* (count + 1) */
    int *statuses;           /* out (count) */
    mixem_report *reports;   /* out (count), or NULL */
} mixem_batch;

/* The Markov chain of a hidden Markov model. Series i is rows bounds[i] up to bounds[i + 1], and
 * no series may be empty. */
typedef struct {
    ptrdiff_t k;
    const double *initial;    /* (k) */
    const double *transition; /* (k, k): entry (i, j) is the probability of going from i to j */
    ptrdiff_t count;          /* the number of series; not read if bounds is NULL */
    const ptrdiff_t *bounds;  /* (count + 1), from 0 to n; or NULL if all rows are one series */
} mixem_chain;

/* Plans: fits of any built-in model, with the same results as mixem.fit.
 *
 * A mixem.Plan specifies the model and the options in Python. plan_layout applies it to samples
 * with given columns and fields, and returns a layout, which all the other plan functions take.
 *
 * Lifetime. A `mixem_plan *` does not keep its Python object alive: you must do so until your last
 * plan_layout has returned. Once the object is deleted, the pointer gives MIXEM_BAD_PLAN. A layout
 * needs neither the object nor the pointer, and is valid until you release it.
 *
 * The GIL. plan_layout and layout_release take it for a moment. The other functions run without
 * Python, except in the cases that docs/c-api.md lists, such as censored rows and large data sets.
 * They then take the GIL themselves, from the calling thread. So do not hold it while you wait for
 * threads that call them, or else pass MIXEM_NEVER_TAKE_GIL.
 *
 * Memory. The workspace is enough for a usual fit. A long search takes more from malloc, and every
 * call frees what it took. */
typedef struct mixem_plan mixem_plan;

enum { MIXEM_NEVER_TAKE_GIL = 1 };

/* An optional, contiguous (n, columns) array. If it is absent, both members are zero. */
typedef struct {
    const double *values;
    ptrdiff_t columns;
} mixem_field;

/* The fields of a mixem.Sample. Set all to zero, and then fill in those that you have. NaN in x is
 * a missing value. */
typedef struct {
    mixem_data data;                 /* x, and any weights */
    const int64_t *label;            /* (n): the known component, or -1 */
    const unsigned char *stratified; /* (n): 1 if the row was sampled from its label, else 0 */
    const int64_t *group;            /* (n) keys; the rows of a group share a component */
    const int64_t *sequence;         /* (n) keys; without them a chain's rows are one series */
    const double *upper;             /* (n): the upper ends of censored or binned values */
    const double *window;            /* (2): a truncation interval for all rows */
    const double *row_windows;       /* (n, 2): or else one for each row */
    mixem_field trials, exposure;    /* 1 or d columns */
    mixem_field covariates, concomitants;
    mixem_field error_variance;      /* 1 or d columns of variances, or d * d for matrices */
} mixem_sample;

/* One named array within a parameter vector, such as "weights", "mean" or "transition". */
typedef struct {
    const char *name;
    ptrdiff_t offset, size; /* in doubles */
    ptrdiff_t ndim;
    const ptrdiff_t *shape; /* (ndim) */
} mixem_parameter;

/* The layout of a plan's parameter vector. Only plan_layout may create one, because private
 * members follow these. */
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

    /* Returns a description of a status, which is never NULL. */
    const char *(*message)(int status);

    /* Returns the bytes of workspace for n rows or fewer, or 0 if the arguments are invalid. The
     * workspace need not be aligned. normal_fit needs the task MIXEM_FIT, and the other functions
     * of version 1 the smaller MIXEM_STEP. For posterior and linear_sweep, pass MIXEM_DIAG as the
     * structure. The cells_, weights_ and chain_ functions have separate size functions. */
    size_t (*workspace_size)(int task, ptrdiff_t n, ptrdiff_t d, ptrdiff_t k, int structure,
                             int threads);

    /* Returns the number of doubles in normal_sweep's statistics, or 0 for invalid arguments. */
    ptrdiff_t (*statistics_size)(ptrdiff_t d, ptrdiff_t k, int structure);

    /* Computes the posterior probabilities (n, k), times the rows' weights, and the log-likelihood.
     * It takes the log-densities, with one column for each component, and the mixing weights.
     * Either output may be NULL. */
    int (*posterior)(const mixem_data *log_density, const double *weights, double *posterior,
                     double *log_likelihood, int threads, void *workspace, size_t size);

    /* The E-step of an exponential family. The rows of `data` are its sufficient statistics t, and
     * log(weight * density) is offset[c] + natural[c] . t, except for a term that all components
     * share. Out, 1 + k (1 + d) doubles: the log-likelihood without that term, then for each
     * component the sums of the posterior and of the posterior times t. */
    int (*linear_sweep)(const mixem_data *data, ptrdiff_t k, const double *offset,
                        const double *natural, double *statistics, int threads, void *workspace,
                        size_t size);

    /* The E-step of a Gaussian mixture. Out: the log-likelihood, then for each component the
     * posterior-weighted sums of 1, of z = x - mean, and of z z' (full and tied) or the
     * elementwise z * z (diagonal and spherical). */
    int (*normal_sweep)(const mixem_data *data, const mixem_normal *model, double *statistics,
                        int threads, void *workspace, size_t size);

    /* Adds `part` to `total`: `count` statistics from E-steps on other rows, with one model. */
    int (*merge)(double *total, const double *part, ptrdiff_t count, int threads);

    /* The M-step of a Gaussian mixture. `model` must be the one that normal_sweep was given, and is
     * replaced by its update. MIXEM_IMPRECISE means that a mean moved by over 100 standard
     * deviations; the next iteration repairs that. This function sees no rows, and so has no
     * variance floor: after MIXEM_DEGENERATE the likelihood means little. */
    int (*normal_maximize)(const double *statistics, mixem_normal *model, int threads,
                           void *workspace, size_t size);

    /* Fits a Gaussian mixture. With one start on small data, the result is that of mixem.fit. With
     * several starts, each runs to its end and the likeliest fit is kept. `options` may be NULL
     * for {1e-4, 10000, 0, 1}, and `report` may be NULL. */
    int (*normal_fit)(const mixem_data *data, mixem_normal *model, const mixem_options *options,
                      mixem_report *report, int threads, void *workspace, size_t size);

    /* Computes for each row, whatever its weight: log_density (n), posterior (n, k) and the
     * likeliest component, label (n). Any of them may be NULL. */
    int (*normal_predict)(const mixem_data *data, const mixem_normal *model, double *log_density,
                          double *posterior, int64_t *label, int threads, void *workspace,
                          size_t size);

    /* From version 2. */

    /* Returns the bytes of workspace for cells_fit and cells_predict, or 0 if invalid. */
    size_t (*cells_workspace_size)(int family, ptrdiff_t n, ptrdiff_t d, ptrdiff_t k, int threads);

    /* As normal_fit and normal_predict, for a univariate family. `sizes` (n) is each row's positive
     * exposure (Poisson) or number of trials (binomial), or NULL for ones: so a binomial without
     * sizes is a Bernoulli. The other families take only NULL. */
    int (*cells_fit)(const mixem_data *data, const double *sizes, mixem_cells *model,
                     const mixem_options *options, mixem_report *report, int threads,
                     void *workspace, size_t size);
    int (*cells_predict)(const mixem_data *data, const double *sizes, const mixem_cells *model,
                         double *log_density, double *posterior, int64_t *label, int threads,
                         void *workspace, size_t size);

    /* Fit each data set of a batch, and give each a status. The models' arrays have a first axis
     * over the data sets. Each thread needs the workspace of a single-threaded fit of the longest
     * data set, and no more threads are used than there is room for. The call itself fails only for
     * bad arguments, and then sets no status. A data set that fails gets no report. */
    int (*normal_fit_many)(const mixem_data *data, const mixem_batch *batch, mixem_normal *models,
                           const mixem_options *options, int threads, void *workspace, size_t size);
    int (*cells_fit_many)(const mixem_data *data, const double *sizes, const mixem_batch *batch,
                          mixem_cells *models, const mixem_options *options, int threads,
                          void *workspace, size_t size);

    /* weights_fit finds the mixing weights (m) of known components, as mixem.fit_weights does.
     * `likelihood` (n, m) has each row's density under each component, or with `logs` its
     * log-density. `tol` bounds the largest gradient, and `options` may be NULL for
     * {1e-6, 100000, 0, 1}. The start is equal weights, or the given `weights` if n_init is 0.
     * MIXEM_IMPRECISE means that rounding errors keep the gradient above `tol`. */
    size_t (*weights_workspace_size)(ptrdiff_t n, ptrdiff_t m, int threads);
    int (*weights_fit)(const mixem_data *likelihood, int logs, double *weights,
                       const mixem_options *options, mixem_report *report, int threads,
                       void *workspace, size_t size);

    /* From version 3. */

    /* Returns the bytes of workspace for chain_posterior and chain_path, or 0 if invalid. */
    size_t (*chain_workspace_size)(ptrdiff_t n, ptrdiff_t k, int threads);

    /* The forward-backward algorithm, from log-densities with a column for each state. All rows of
     * a series must have the same weight. Out, either of which may be NULL: posterior (n, k), times
     * that weight; and 1 + k + k * k statistics, which are the log-likelihood and the expected
     * counts of the first states and of the transitions. */
    int (*chain_posterior)(const mixem_data *log_density, const mixem_chain *chain,
                           double *posterior, double *statistics, int threads, void *workspace,
                           size_t size);

    /* The Viterbi algorithm. Out, either of which may be NULL: the likeliest path of states (n),
     * and the weighted log of its joint density with the rows. */
    int (*chain_path)(const mixem_data *log_density, const mixem_chain *chain, int64_t *path,
                      double *log_joint, int threads, void *workspace, size_t size);

    /* From version 4. */

    /* Returns the plan pointer for a PyObject *, or NULL with a TypeError set if the object is not
     * a mixem.Plan. The caller must hold the GIL. As an integer, the pointer is plan.address. */
    const mixem_plan *(*plan_of)(void *object);

    /* Gets the layout for samples with the same columns and fields as `sample`. Those samples may
     * differ in their rows, and in having weights, labels or a chain's sequence. The x of `sample`
     * is read only for the levels of categorical columns; otherwise n may be 0. `flags` is 0 or
     * MIXEM_NEVER_TAKE_GIL, and holds for all calls with the layout. On failure `why`, unless it is
     * NULL, receives the reason in at most `why_size` bytes. */
    int (*plan_layout)(const mixem_plan *plan, const mixem_sample *sample, int flags,
                       const mixem_layout **layout, char *why, size_t why_size);

    /* Releases a layout. Call it once for each plan_layout that succeeded, after your last use of
     * the layout. NULL is ignored. */
    void (*layout_release)(const mixem_layout *layout);

    /* Returns the bytes of workspace for data sets of n rows or fewer, or 0 if the arguments are
     * invalid. Only plan_fit_many needs more than the size for one thread. */
    size_t (*plan_workspace_size)(const mixem_layout *layout, ptrdiff_t n, int threads);

    /* Fits one data set, including the search for the best optimum. Out: the parameters
     * (layout->size), which are bit-identical to those of mixem.fit, and the report unless that is
     * NULL. A `threads` of 0 stands for the plan's `threads` option. */
    int (*plan_fit)(const mixem_layout *layout, const mixem_sample *sample, double *parameters,
                    mixem_report *report, int threads, void *workspace, size_t size);

    /* Fits each data set of a batch, as normal_fit_many. Out: parameters (count, layout->size). */
    int (*plan_fit_many)(const mixem_layout *layout, const mixem_sample *sample,
                         const mixem_batch *batch, double *parameters, int threads,
                         void *workspace, size_t size);

    /* The E-step. Out, layout->statistics_size doubles: the log-likelihood, and then sums whose
     * order is private to mixem. */
    int (*plan_expect)(const mixem_layout *layout, const mixem_sample *sample,
                       const double *parameters, double *statistics, int threads, void *workspace,
                       size_t size);

    /* The M-step: replaces the parameters that plan_expect was given. It takes the same sample, on
     * whose scale priors and numerical limits depend. Statuses are as for normal_maximize. */
    int (*plan_maximize)(const mixem_layout *layout, const mixem_sample *sample,
                         const double *statistics, double *parameters, int threads,
                         void *workspace, size_t size);

    /* Computes what the model's logpdf, posterior and predict methods give: log_density (n),
     * posterior (n, k) and label (n). Any of them may be NULL. */
    int (*plan_predict)(const mixem_layout *layout, const mixem_sample *sample,
                        const double *parameters, double *log_density, double *posterior,
                        int64_t *label, int threads, void *workspace, size_t size);
} mixem_api;

/* END DECLARATIONS */

/* Returns a mixem_data for contiguous float64 rows without weights. */
static inline mixem_data mixem_rows(const double *x, ptrdiff_t n, ptrdiff_t d) {
    const ptrdiff_t item = (ptrdiff_t)sizeof(double);
    mixem_data data = {x, n, d, d * item, item, MIXEM_FLOAT64, NULL};
    return data;
}

#ifndef MIXEM_NO_PYTHON
/* Returns the table of functions, which lives as long as the process. On failure it returns NULL,
 * with a Python exception set. The caller must hold the GIL. */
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
