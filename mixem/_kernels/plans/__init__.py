"""The C API's plans: the whole path of a fit, for one data set and without Python."""
