"""Building blocks of the kernels: linear algebra, special functions, clustering and threads."""
