/* Dense work on row-major panels, in tiles whose sums stay in registers.
 *
 * A panel is cut into strips of STRIP columns. Every `const int` argument is a constant wherever
 * its function is inlined, so that the loops over a tile unroll.
 */

/* With 4 rows, a strip's sums and operands fill 31 of 32 registers, or all of 16. */
#if defined(AVX512) || (W > 1 && defined(__aarch64__))
#define STRIP 6
#define WIDE_CASES(call) case 6: call(6); break; case 5: call(5); break; case 4: call(4); break;
#else
#define STRIP 3
#define WIDE_CASES(call)
#endif
/* The rows of a tile: 4, or those of a strip's triangle. */
#define ROWS (STRIP > 4 ? STRIP : 4)
#define BY_COLUMNS(left, call)                 \
    switch ((left) < STRIP ? (left) : STRIP) { \
    WIDE_CASES(call)                           \
    case 3: call(3); break;                    \
    case 2: call(2); break;                    \
    default: call(1);                          \
    }
/* The entries of a tile of R by C, or of its lower triangle. */
#define EACH(r, k, R, C, lower)            \
    UNROLLED for (int r = 0; r < (R); r++) \
        UNROLLED for (int k = 0; k < (C); k++) if (!(lower) || k <= r)

/* sums -= l y', over the first `depth` columns of two panels of width w. */
INLINE void N(subtract_products)(T sums[ROWS][STRIP], const T *l, const T *y, i64 w, i64 depth,
                                 const int R, const int C, const int lower)
{
    for (i64 m = 0; m < depth; m++)
        EACH(r, k, R, C, lower) sums[r][k] -= l[r * w + m] * y[k * w + m];
}

/* A panel on its way to L, with the inverse pivots on its diagonal. `scaled` gets L D. */
typedef struct {
    T *l, *scaled;
    const i32 *rows;
    i64 width, own, height; /* the rows from `own` on are ports */
    /* For each unknown, the size of the terms that make its pivot. */
    T *magnitudes;
    const double *signs;
    /* The port block sums over blocks, so its terms carry their weight. */
    T weight;
} N(Panel);

/* Factor a strip's top square, and return its L D below the inverse pivots. */
INLINE void N(factor_square)(const N(Panel) *p, i64 w, i64 j, N(Pivoting) *pivoting,
                             T top[ROWS][STRIP], const int C)
{
    T *l = p->l + j * w, *scaled = p->scaled + j * w, magnitudes[STRIP];
    const i64 first = p->rows[j];
    UNROLLED for (int r = 0; r < C; r++) magnitudes[r] = p->magnitudes[first + r];
    EACH(r, k, C, C, 1) top[r][k] = l[r * w + j + k];
    N(subtract_products)(top, l, scaled, w, j, C, C, 1);
    UNROLLED for (int k = 0; k < C; k++) {
        top[k][k] = 1.0 / N(guard)(top[k][k], p->signs[first + k], magnitudes[k], pivoting);
        l[k * w + j + k] = top[k][k];
        UNROLLED for (int r = k + 1; r < C; r++) {
            const T y = scaled[r * w + j + k] = top[r][k], x = l[r * w + j + k] = y * top[k][k];
            magnitudes[r] += ABS(x * y);
            UNROLLED for (int c = k + 1; c <= r; c++) top[r][c] -= x * top[c][k];
        }
    }
}

/* Turn R rows of the strip at column j into rows of L. */
INLINE void N(divide_tile)(const N(Panel) *p, i64 w, i64 i, i64 j, T top[ROWS][STRIP],
                           const int R, const int C, const int ports)
{
    T *l = p->l + i * w, *scaled = p->scaled + i * w, sums[ROWS][STRIP];
    EACH(r, k, R, C, 0) sums[r][k] = l[r * w + j + k];
    N(subtract_products)(sums, l, p->scaled + j * w, w, j, R, C, 0);
    UNROLLED for (int r = 0; r < R; r++) {
        T magnitude = ports ? ZERO : p->magnitudes[p->rows[i + r]];
        UNROLLED for (int k = 0; k < C; k++) {
            const T y = sums[r][k], x = l[r * w + j + k] = y * top[k][k];
            scaled[r * w + j + k] = ports ? y * p->weight : y;
            magnitude += ABS(x * y);
            UNROLLED for (int c = k + 1; c < C; c++) sums[r][c] -= x * top[c][k];
        }
        if (!ports) p->magnitudes[p->rows[i + r]] = magnitude;
    }
}

INLINE void N(factor_strip)(const N(Panel) *p, i64 w, i64 j, N(Pivoting) *pivoting, const int C,
                            const int first)
{
    T top[ROWS][STRIP];
    N(factor_square)(p, w, j, pivoting, top, C);
    i64 i = j + C;
    if (!first) for (; i + 4 <= p->own; i += 4) N(divide_tile)(p, w, i, j, top, 4, C, 0);
    for (; i < p->own; i++) N(divide_tile)(p, w, i, j, top, 1, C, 0);
    if (!first) for (; i + 4 <= p->height; i += 4) N(divide_tile)(p, w, i, j, top, 4, C, 1);
    for (; i < p->height; i++) N(divide_tile)(p, w, i, j, top, 1, C, 1);
}

SEPARATE void N(factor_later_strips)(const N(Panel) *given, N(Pivoting) *pivoting)
{
    const N(Panel) p = *given;
#define CALL(C) N(factor_strip)(&p, p.width, j, pivoting, C, 0)
    for (i64 j = STRIP; j < p.width; j += STRIP) BY_COLUMNS(p.width - j, CALL)
#undef CALL
}

SEPARATE void N(factor_panel)(const N(Panel) *given, N(Pivoting) *pivoting)
{
    const N(Panel) p = *given;
#define CALL(C) N(factor_strip)(&p, C < STRIP ? C : p.width, 0, pivoting, C, 1)
    BY_COLUMNS(p.width, CALL)
#undef CALL
    if (p.width > STRIP) N(factor_later_strips)(given, pivoting);
}

/* The update of one target: target[places[i] + columns[j]] -= l[i] . scaled[j] for j <= i. */
typedef struct {
    T *target;
    const i32 *places, *columns;
    const T *l, *scaled;
    i64 height, breadth;
} N(Update);

/* `columns` has the strip's places in a row of the target, in bytes. */
INLINE void N(update_tile)(const N(Update) *u, const i64 *columns, i64 w, i64 i, i64 j,
                           const int R, const int C, const int lower)
{
    T sums[ROWS][STRIP];
    char *rows[ROWS];
    UNROLLED for (int r = 0; r < R; r++) rows[r] = (char *)(u->target + u->places[i + r]);
    EACH(r, k, R, C, lower) sums[r][k] = *(T *)(rows[r] + columns[k]);
    N(subtract_products)(sums, u->l + i * w, u->scaled + j * w, w, w, R, C, lower);
    /* Hides that these are the same addresses, or the compiler keeps them all on the stack. */
    UNROLLED for (int r = 0; r < R; r++) __asm__("" : "+r"(rows[r]));
    EACH(r, k, R, C, lower) *(T *)(rows[r] + columns[k]) = sums[r][k];
}

INLINE void N(update_wide_strip)(const N(Update) *u, i64 w, i64 j, const int C)
{
    i64 columns[STRIP], i = j + C;
    UNROLLED for (int k = 0; k < C; k++) columns[k] = u->columns[j + k] * (i64)sizeof(T);
    N(update_tile)(u, columns, w, j, j, C, C, 1);
    for (; i + 4 <= u->height; i += 4) N(update_tile)(u, columns, w, i, j, 4, C, 0);
    if (i + 2 <= u->height) N(update_tile)(u, columns, w, i, j, 2, C, 0), i += 2;
    if (i < u->height) N(update_tile)(u, columns, w, i, j, 1, C, 0);
}

SEPARATE void N(update_wide)(const N(Update) *given, i64 w)
{
    const N(Update) u = *given;
#define CALL(C) N(update_wide_strip)(&u, w, j, C)
    for (i64 j = 0; j < u.breadth; j += STRIP) BY_COLUMNS(u.breadth - j, CALL)
#undef CALL
}

INLINE void N(update_narrow_row)(const N(Update) *u, i64 i, const i64 *columns, T y[STRIP][3],
                                 const int w, const int C)
{
    char *row = (char *)(u->target + u->places[i]);
    T l[3];
    UNROLLED for (int m = 0; m < w; m++) l[m] = u->l[i * w + m];
    UNROLLED for (int k = 0; k < C; k++) {
        T value = *(T *)(row + columns[k]);
        UNROLLED for (int m = 0; m < w; m++) value -= l[m] * y[k][m];
        *(T *)(row + columns[k]) = value;
    }
}

/* A narrow panel's strip fits in the registers whole, so the rows pass by one at a time. */
INLINE void N(update_narrow_strip)(const N(Update) *u, i64 j, const int w, const int C)
{
    T y[STRIP][3];
    i64 columns[STRIP];
    UNROLLED for (int k = 0; k < C; k++) columns[k] = u->columns[j + k] * (i64)sizeof(T);
    EACH(k, m, C, w, 0) y[k][m] = u->scaled[(j + k) * w + m];
    UNROLLED for (int r = 0; r < C - 1; r++) N(update_narrow_row)(u, j + r, columns, y, w, r + 1);
    for (i64 i = j + C - 1; i < u->height; i++) N(update_narrow_row)(u, i, columns, y, w, C);
}

INLINE void N(update_narrow)(const N(Update) *u, const int w)
{
#define CALL(C) N(update_narrow_strip)(u, j, w, C)
    for (i64 j = 0; j < u->breadth; j += STRIP) BY_COLUMNS(u->breadth - j, CALL)
#undef CALL
}

#undef BY_COLUMNS
#undef EACH
#undef ROWS
#undef STRIP
#undef WIDE_CASES
