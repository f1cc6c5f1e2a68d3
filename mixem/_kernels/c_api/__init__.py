"""The C API: the table of functions that include/mixem.h declares."""
