/* The lane kernel for AVX2 with FMA; setup.py gives the flags. */
#define LANES 4
#include "kernel.c"
