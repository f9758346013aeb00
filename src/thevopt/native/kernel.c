/* The lane kernel. It is compiled once per vector unit, with LANES blocks to a vector register,
 * and each build also holds the same routines for one block at a time. */

#include <string.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "records.h"

#ifndef LANES
#define LANES 2
#endif

RECORD(Frame, FRAME)
RECORD(Columns, COLUMNS)
RECORD(Factor, FACTOR)
RECORD(Segments, SEGMENTS)
RECORD(Pass, PASS)

/* A pivot below this share of the terms that made it holds only their rounding errors. */
#define LOST_PIVOT 1e-15
/* What stands in for it. More would loosen a constraint that binds only through the ports. */
#define REPAIRED_PIVOT 1e-14
/* Below this a pivot's inverse could overflow in a product. */
#define SMALLEST_PIVOT 1e-150
/* What stands in for a pivot that had no terms at all. */
#define EMPTY_PIVOT 1e-8

/* The passes, and the figures that each returns per section, as in methods/convex/passes.py. */
enum {
    ASSESS, ADVANCE_AND_ASSESS, ADVANCE, RETARGET, CENTRE, DEFECT, AFFINE, AIMED, CENTRED, REFINED
};
enum { SUMS = 5, FIGURES = 8 };

/* The longest column of a simple pivot that is held in registers. */
enum { SHORT_COLUMN = 8 };
/* The widest strip of a stored factor, as in factor/storage.py. */
enum { KEPT_STRIP = 6 };

#include "panels.h"

#define W 1
#define N(name) name##_single
#include "instance.h"

#define W LANES
#define N(name) name##_lanes
#include "instance.h"

#define BY_WIDTH(width, name) ((width) == 1 ? name##_single : name##_lanes)

EXPORT i64 lanes(void) { return LANES; }

/* The widest vector unit that this processor has, in lanes. */
EXPORT i64 supported_lanes(void)
{
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return 8;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 4;
#endif
    return 2;
}

EXPORT void offer(const Frame *f, const double *vector) { BY_WIDTH(f->width, offer)(f, vector); }

EXPORT void multiply(const Frame *f, const Columns *m, const double *vector, double *product)
{
    BY_WIDTH(f->width, multiply)(f, m, vector, product);
}

EXPORT void factor(const Frame *f, const Factor *c, const double *diagonal, i64 convex,
                   double *counts)
{
    BY_WIDTH(f->width, factor)(f, c, diagonal, (int)convex, counts);
}

EXPORT void condense(const Frame *f, const Factor *c, double *vector)
{
    BY_WIDTH(f->width, condense)(f, c, vector);
}

EXPORT void expand(const Frame *f, const Factor *c, double *vector)
{
    BY_WIDTH(f->width, expand)(f, c, vector);
}

EXPORT void sweep(const Segments *s, i64 kind, const Pass *p, double *figures)
{
    for (i64 i = 0; i < s->count; i++) BY_WIDTH(s->widths[i], sweep)(s, i, (int)kind, p, figures);
}

EXPORT void weighted_dot(i64 n, const double *weights, const double *x, const double *y,
                         double *total)
{
    double sum = 0.0;
#pragma omp simd reduction(+ : sum)
    for (i64 k = 0; k < n; k++) sum += weights[k] * x[k] * y[k];
    *total = sum;
}

EXPORT void add_multiple(i64 n, double *target, double factor, const double *source)
{
    for (i64 k = 0; k < n; k++) target[k] += factor * source[k];
}
