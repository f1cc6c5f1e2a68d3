# Cython declarations of mixem's C API. include/mixem.h documents every type and function.
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t, uint64_t


cdef extern from "mixem.h" nogil:
    enum:
        MIXEM_API_VERSION
        MIXEM_OK, MIXEM_MAX_ITER, MIXEM_DEGENERATE, MIXEM_IMPRECISE
        MIXEM_NULL_POINTER, MIXEM_BAD_SIZE, MIXEM_BAD_OPTION, MIXEM_SMALL_WORKSPACE
        MIXEM_BAD_MODEL, MIXEM_BAD_DATA, MIXEM_BAD_WEIGHT, MIXEM_TOO_FEW_ROWS
        MIXEM_BAD_PLAN, MIXEM_BAD_FIELDS, MIXEM_NO_MEMORY, MIXEM_NEEDS_GIL, MIXEM_PYTHON_ERROR
        MIXEM_NEVER_TAKE_GIL
        MIXEM_FULL, MIXEM_TIED, MIXEM_DIAG, MIXEM_SPHERICAL
        MIXEM_FLOAT64, MIXEM_FLOAT32
        MIXEM_STEP, MIXEM_FIT
        MIXEM_POISSON, MIXEM_BINOMIAL, MIXEM_EXPONENTIAL, MIXEM_GAMMA

    ctypedef struct mixem_data:
        const void* x
        ptrdiff_t n
        ptrdiff_t d
        ptrdiff_t row_stride
        ptrdiff_t column_stride
        int type
        const double* weight

    ctypedef struct mixem_normal:
        ptrdiff_t k
        ptrdiff_t d
        int structure
        double* weights
        double* mean
        double* covariance

    ctypedef struct mixem_options:
        double tol
        ptrdiff_t max_iter
        uint64_t seed
        int n_init

    ctypedef struct mixem_report:
        double log_likelihood
        ptrdiff_t n_iter
        ptrdiff_t n_passes

    ctypedef struct mixem_cells:
        ptrdiff_t k
        ptrdiff_t d
        int family
        double* weights
        double* params

    ctypedef struct mixem_batch:
        ptrdiff_t count
        const ptrdiff_t* bounds
        int* statuses
        mixem_report* reports

    ctypedef struct mixem_chain:
        ptrdiff_t k
        const double* initial
        const double* transition
        ptrdiff_t count
        const ptrdiff_t* bounds

    ctypedef struct mixem_plan:
        pass

    ctypedef struct mixem_field:
        const double* values
        ptrdiff_t columns

    ctypedef struct mixem_sample:
        mixem_data data
        const int64_t* label
        const unsigned char* stratified
        const int64_t* group
        const int64_t* sequence
        const double* upper
        const double* window
        const double* row_windows
        mixem_field trials
        mixem_field exposure
        mixem_field covariates
        mixem_field concomitants
        mixem_field error_variance

    ctypedef struct mixem_parameter:
        const char* name
        ptrdiff_t offset
        ptrdiff_t size
        ptrdiff_t ndim
        const ptrdiff_t* shape

    ctypedef struct mixem_layout:
        ptrdiff_t k
        ptrdiff_t d
        ptrdiff_t size
        ptrdiff_t n_free
        ptrdiff_t statistics_size
        ptrdiff_t count
        const mixem_parameter* parameters
        int needs_gil

    ctypedef struct mixem_api:
        int version
        const char* (*message)(int status) noexcept nogil
        size_t (*workspace_size)(
            int task, ptrdiff_t n, ptrdiff_t d, ptrdiff_t k, int structure, int threads
        ) noexcept nogil
        ptrdiff_t (*statistics_size)(ptrdiff_t d, ptrdiff_t k, int structure) noexcept nogil
        int (*posterior)(
            const mixem_data* log_density, const double* weights, double* posterior,
            double* log_likelihood, int threads, void* workspace, size_t size,
        ) noexcept nogil
        int (*linear_sweep)(
            const mixem_data* data, ptrdiff_t k, const double* offset, const double* natural,
            double* statistics, int threads, void* workspace, size_t size,
        ) noexcept nogil
        int (*normal_sweep)(
            const mixem_data* data, const mixem_normal* model, double* statistics, int threads,
            void* workspace, size_t size,
        ) noexcept nogil
        int (*merge)(double* total, const double* part, ptrdiff_t count, int threads) noexcept nogil
        int (*normal_maximize)(
            const double* statistics, mixem_normal* model, int threads, void* workspace, size_t size
        ) noexcept nogil
        int (*normal_fit)(
            const mixem_data* data, mixem_normal* model, const mixem_options* options,
            mixem_report* report, int threads, void* workspace, size_t size,
        ) noexcept nogil
        int (*normal_predict)(
            const mixem_data* data, const mixem_normal* model, double* log_density,
            double* posterior, int64_t* label, int threads, void* workspace, size_t size,
        ) noexcept nogil
        size_t (*cells_workspace_size)(
            int family, ptrdiff_t n, ptrdiff_t d, ptrdiff_t k, int threads
        ) noexcept nogil
        int (*cells_fit)(
            const mixem_data* data, const double* sizes, mixem_cells* model,
            const mixem_options* options, mixem_report* report, int threads, void* workspace,
            size_t size,
        ) noexcept nogil
        int (*cells_predict)(
            const mixem_data* data, const double* sizes, const mixem_cells* model,
            double* log_density, double* posterior, int64_t* label, int threads, void* workspace,
            size_t size,
        ) noexcept nogil
        int (*normal_fit_many)(
            const mixem_data* data, const mixem_batch* batch, mixem_normal* models,
            const mixem_options* options, int threads, void* workspace, size_t size,
        ) noexcept nogil
        int (*cells_fit_many)(
            const mixem_data* data, const double* sizes, const mixem_batch* batch,
            mixem_cells* models, const mixem_options* options, int threads, void* workspace,
            size_t size,
        ) noexcept nogil
        size_t (*weights_workspace_size)(ptrdiff_t n, ptrdiff_t m, int threads) noexcept nogil
        int (*weights_fit)(
            const mixem_data* likelihood, int logs, double* weights, const mixem_options* options,
            mixem_report* report, int threads, void* workspace, size_t size,
        ) noexcept nogil
        size_t (*chain_workspace_size)(ptrdiff_t n, ptrdiff_t k, int threads) noexcept nogil
        int (*chain_posterior)(
            const mixem_data* log_density, const mixem_chain* chain, double* posterior,
            double* statistics, int threads, void* workspace, size_t size,
        ) noexcept nogil
        int (*chain_path)(
            const mixem_data* log_density, const mixem_chain* chain, int64_t* path,
            double* log_joint, int threads, void* workspace, size_t size,
        ) noexcept nogil
        const mixem_plan* (*plan_of)(void* plan) except NULL
        int (*plan_layout)(
            const mixem_plan* plan, const mixem_sample* sample, int flags,
            const mixem_layout** layout, char* why, size_t why_size,
        ) noexcept nogil
        void (*layout_release)(const mixem_layout* layout) noexcept nogil
        size_t (*plan_workspace_size)(
            const mixem_layout* layout, ptrdiff_t n, int threads
        ) noexcept nogil
        int (*plan_fit)(
            const mixem_layout* layout, const mixem_sample* sample, double* parameters,
            mixem_report* report, int threads, void* workspace, size_t size,
        ) noexcept nogil
        int (*plan_fit_many)(
            const mixem_layout* layout, const mixem_sample* sample, const mixem_batch* batch,
            double* parameters, int threads, void* workspace, size_t size,
        ) noexcept nogil
        int (*plan_expect)(
            const mixem_layout* layout, const mixem_sample* sample, const double* parameters,
            double* statistics, int threads, void* workspace, size_t size,
        ) noexcept nogil
        int (*plan_maximize)(
            const mixem_layout* layout, const mixem_sample* sample, const double* statistics,
            double* parameters, int threads, void* workspace, size_t size,
        ) noexcept nogil
        int (*plan_predict)(
            const mixem_layout* layout, const mixem_sample* sample, const double* parameters,
            double* log_density, double* posterior, int64_t* label, int threads, void* workspace,
            size_t size,
        ) noexcept nogil

    mixem_data mixem_rows(const double* x, ptrdiff_t n, ptrdiff_t d)

cdef extern from "mixem.h":
    const mixem_api* mixem_import() except NULL
