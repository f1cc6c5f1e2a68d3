from mixem.capi cimport mixem_api


cdef void add_plan_functions(mixem_api* table) noexcept
