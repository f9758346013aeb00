/* Loops that do nothing but move memory, or nothing but arithmetic. limits.py times them. */

#include <stdint.h>
#ifdef __SSE2__
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
#define LANES 8
#define STREAM _mm512_stream_pd
#elif defined(__AVX__)
#define LANES 4
#define STREAM _mm256_stream_pd
#elif defined(__SSE2__)
#define LANES 2
#define STREAM _mm_stream_pd
#else
#define LANES 2
#define STREAM(address, x) (*(Vector *)(address) = (x))
#endif

typedef double Vector __attribute__((vector_size(8 * LANES)));
/* Enough independent sums to hide a multiply-add's latency. */
enum { CHAINS = 12 };

/* Each takes `count` aligned doubles, and returns the bytes or the multiply-adds that it did. */

int64_t reads(Vector *data, int64_t count)
{
    Vector sums[4] = {0};
    for (int64_t k = 0; k + 4 <= count / LANES; k += 4)
        for (int c = 0; c < 4; c++) sums[c] += data[k + c];
    data[0] = sums[0] + sums[1] + sums[2] + sums[3];
    return 8 * count;
}

int64_t updates(Vector *data, int64_t count)
{
    for (int64_t k = 0; k < count / LANES; k++) data[k] += 1.0;
    return 8 * count;
}

int64_t writes(Vector *data, int64_t count)
{
    const Vector value = data[0] * 0.0 + 1.0;
    for (int64_t k = 0; k < count / LANES; k++) STREAM((double *)(data + k), value);
    return 8 * count;
}

int64_t multiply_adds(Vector *data, int64_t count)
{
    const Vector half = data[0] * 0.0 + 0.5;
    Vector sums[CHAINS];
    for (int c = 0; c < CHAINS; c++) sums[c] = data[c];
    for (int64_t k = 0; k < count / LANES; k++)
        for (int c = 0; c < CHAINS; c++) sums[c] = sums[c] * half + half;
    for (int c = 0; c < CHAINS; c++) data[c] = sums[c];
    return CHAINS * count;
}
