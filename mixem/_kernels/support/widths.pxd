# Sizes from one to four as types, by which a function is compiled for each of them.
#
# A function that takes a Width* is compiled four times, with sizeof(width[0]) a constant, so
# that its loops unroll and its small arrays live in registers. The pointer itself is NULL.
cdef struct One:
    char size[1]
cdef struct Two:
    char size[2]
cdef struct Three:
    char size[3]
cdef struct Four:
    char size[4]

ctypedef fused Width:
    One
    Two
    Three
    Four
