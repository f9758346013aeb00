/* The element type of one instantiation: W doubles, one per block. N() names its functions. */

#if W == 1
typedef double N(element);
#define LANE(x, l) (x)
#define SPLAT(x) (x)
#define WHERE(test, a, b) ((test) ? (a) : (b))
#define ABS(x) __builtin_fabs(x)
#else
typedef double N(element) __attribute__((vector_size(8 * W), aligned(8)));
typedef i64 N(mask) __attribute__((vector_size(8 * W), aligned(8)));
#define LANE(x, l) (x)[l]
#define SPLAT(x) ((x) - (T){0})
#define WHERE(test, a, b) \
    ((T)(((N(mask))(test) & (N(mask))(a)) | (~(N(mask))(test) & (N(mask))(b))))
#define ABS(x) ((T)((N(mask))(x) & INT64_MAX))
#endif

#define T N(element)
#define ZERO SPLAT(0.0)
#define ONE SPLAT(1.0)

INLINE T N(larger)(T a, T b) { return WHERE(a > b, a, b); }
INLINE T N(smaller)(T a, T b) { return WHERE(a < b, a, b); }

INLINE double N(total)(T x)
{
    double sum = 0.0;
    for (int l = 0; l < W; l++) sum += LANE(x, l);
    return sum;
}

INLINE double N(largest)(T x, double best)
{
    for (int l = 0; l < W; l++) best = LANE(x, l) > best ? LANE(x, l) : best;
    return best;
}

/* Small blocks end their runs before the processor has learnt to fetch them by itself. */
INLINE void N(fetch_ahead)(const T *address)
{
    if (W > 1) __builtin_prefetch((const void *)((uintptr_t)address + 2048));
}
