# The function by which c_api/function_table.pyx adds the plan functions to the C API's table.
from mixem.capi cimport mixem_api


cdef void add_plan_functions(mixem_api* table) noexcept
