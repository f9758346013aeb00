/* The lane kernel for AVX-512; setup.py gives the flags. */
#define LANES 8
#include "kernel.c"
