/* Static pivots: repairing those that rounding has destroyed, and counting them. */

typedef struct {
    int convex;
    T real; /* 1 in lanes that hold a block of their own */
    T surplus, repaired; /* negative pivots minus constraints, and replaced ones */
} N(Pivoting);

INLINE T N(repair)(T pivot, double sign, T magnitude, N(Pivoting) *p)
{
    const T size = ABS(pivot);
    const T trusted = p->convex ? pivot * sign : size;
    const T limit = LOST_PIVOT * magnitude + SMALLEST_PIVOT;
    T stand_in = N(larger)(size, REPAIRED_PIVOT * magnitude);
    stand_in = WHERE(stand_in > SPLAT(SMALLEST_PIVOT), stand_in, SPLAT(EMPTY_PIVOT));
    pivot = WHERE(trusted > limit, pivot, stand_in * sign);
    p->repaired += WHERE(trusted > limit, ZERO, p->real);
    p->surplus += WHERE(pivot * sign < ZERO, p->real * sign, ZERO);
    return pivot;
}

/* Return a pivot, repaired if it is lost in the rounding of terms of `magnitude`. */
INLINE T N(guard)(T pivot, double sign, T magnitude, N(Pivoting) *p)
{
    if (__builtin_expect(!N(all_above)(pivot * sign, LOST_PIVOT * magnitude + SMALLEST_PIVOT), 0))
        pivot = N(repair)(pivot, sign, magnitude, p);
    return pivot;
}
