"""The normal (Gaussian) family, and the families that build on its kernels: log-normal, Student t
and factor analysers."""
