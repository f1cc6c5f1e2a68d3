"""The compiled side of `mixem.Plan`: the whole path of a fit of one data set, without Python."""
