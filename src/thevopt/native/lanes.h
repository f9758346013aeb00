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

/* The x86 instruction of this width, for what compilers do not make of portable code. */
#if W == 8 && defined(__AVX512F__)
#define X86(name) _mm512_##name##_pd
#define AVX512 1
#elif W == 4 && defined(__AVX2__)
#define X86(name) _mm256_##name##_pd
#endif

#ifdef X86
INLINE T N(larger)(T a, T b) { return X86(max)(a, b); }
INLINE T N(smaller)(T a, T b) { return X86(min)(a, b); }
#else
INLINE T N(larger)(T a, T b) { return WHERE(a > b, a, b); }
INLINE T N(smaller)(T a, T b) { return WHERE(a < b, a, b); }
#endif

INLINE int N(all_above)(T a, T b)
{
#if defined(AVX512)
    return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ) == 0xff;
#elif defined(X86)
    return X86(movemask)((T)(a > b)) == 0xf;
#else
    int all = 1;
    for (int l = 0; l < W; l++) all &= LANE(a, l) > LANE(b, l);
    return all;
#endif
}

/* AVX-512 starts a division only every 16 cycles. Its 14-bit estimate and two Newton steps take
 * 4, though the result comes later. */
INLINE T N(reciprocal)(T x)
{
#ifdef AVX512
    const T estimate = X86(rcp14)(x), error = X86(fnmadd)(x, estimate, ONE);
    const T better = estimate + estimate * error;
    /* The estimate is exact for 0 and infinity, where the error is not finite. */
    const __mmask8 finite = _mm512_cmp_pd_mask(error, -ONE, _CMP_GT_OQ);
    return X86(mask_mov)(estimate, finite, better + better * X86(fnmadd)(x, better, ONE));
#else
    return 1.0 / x;
#endif
}

INLINE double N(total)(T x)
{
#ifdef AVX512
    return X86(reduce_add)(x);
#else
    double sum = LANE(x, 0);
    for (int l = 1; l < W; l++) sum += LANE(x, l);
    return sum;
#endif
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

/* Write to an aligned address past the caches, which saves reading what is overwritten. */
INLINE void N(stream)(T *address, T x)
{
#ifdef X86
    X86(stream)((double *)address, x);
#else
    *address = x;
#endif
}

INLINE void N(end_streams)(void)
{
#ifdef X86
    _mm_sfence();
#endif
}
