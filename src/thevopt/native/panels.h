/* Dense work on the panels of a single block, where the vector unit runs across rows.
 *
 * BLAS would pack both factors for each product and leave it in a buffer to be scattered. Here a
 * band of rows is transposed once, the others pass by it, and sums go straight to their places.
 */

typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8)));

/* A band has up to 3 vectors of rows. With DOWN rows against it, the sums fill the registers. */
#if defined(__AVX512F__) || defined(__aarch64__)
enum { DOWN = 8 };
#else
enum { DOWN = 4 };
#endif
enum { BAND = 3 * LANES };
/* The widest panel, as in factor/panels.py, and the least width and height that repay a band. */
enum { WIDEST_PANEL = 96, BAND_WIDTH = 4, BAND_HEIGHT = 12 };

typedef union {
    Vector vectors[WIDEST_PANEL + DOWN][3];
    double entries[WIDEST_PANEL + DOWN][BAND];
} __attribute__((aligned(64))) Band;

#define EACH_SUM UNROLLED for (int r = 0; r < DOWN; r++) UNROLLED for (int v = 0; v < V; v++)
#define BY_VECTORS(count, call)        \
    if ((count) > 2 * LANES) call(3);  \
    else if ((count) > LANES) call(2); \
    else call(1)

INLINE void transpose_band(Band *band, const double *rows, i64 w, i64 count, const int V)
{
    for (i64 k = 0; k < w; k++) band->vectors[k][V - 1] = (Vector){0};
    for (i64 i = 0; i < count; i++)
        for (i64 k = 0; k < w; k++) band->entries[k][i] = rows[i * w + k];
}

/* sums = rows times the band, over `depth` columns. Rows from `count` on repeat the first. */
INLINE void multiply_band(Vector sums[DOWN][3], const double *rows, i64 w, i64 count,
                          const Band *band, i64 depth, const int V)
{
    const double *row[DOWN];
    UNROLLED for (int r = 0; r < DOWN; r++) row[r] = rows + (r < count ? r * w : 0);
    EACH_SUM sums[r][v] = (Vector){0};
    for (i64 m = 0; m < depth; m++) EACH_SUM sums[r][v] += row[r][m] * band->vectors[m][v];
}

/* Turn `count` rows below a factored top into rows of L, and write their rows of L D. */
INLINE void divide_band(const double *top, double *restrict l, double *restrict scaled, i64 w,
                        i64 count, const double *inverses, const int V)
{
    Band band;
    transpose_band(&band, l, w, count, V);
    for (i64 j = 0; j < w; j += DOWN) {
        Vector sums[DOWN][3];
        multiply_band(sums, top + j * w, w, w - j, &band, j, V);
        UNROLLED for (int r = 0; r < DOWN; r++) {
            if (j + r == w) break;
            const double *row = top + (j + r) * w + j;
            UNROLLED for (int v = 0; v < V; v++) {
                Vector y = band.vectors[j + r][v] - sums[r][v];
                UNROLLED for (int k = 0; k < r; k++) y -= row[k] * sums[k][v];
                band.vectors[j + r][v] = sums[r][v] = y;
            }
        }
    }
    for (i64 i = 0; i < count; i++) {
        for (i64 k = 0; k < w; k++) scaled[i * w + k] = band.entries[k][i];
        for (i64 k = 0; k < w; k++) l[i * w + k] = scaled[i * w + k] * inverses[k];
    }
}

SEPARATE void divide_by_bands(double *panel, double *scaled, i64 w, i64 height)
{
    double inverses[WIDEST_PANEL];
    for (i64 k = 0; k < w; k++) inverses[k] = panel[k * w + k];
    for (i64 i = w; i < height; i += BAND) {
        const i64 count = height - i < BAND ? height - i : BAND;
#define CALL(V) divide_band(panel, panel + i * w, scaled + i * w, w, count, inverses, V)
        BY_VECTORS(count, CALL);
#undef CALL
    }
}

/* target[places[i] + columns[j]] -= l[i] . scaled[j], for j <= i and j < count. */
INLINE void update_band(double *target, const i32 *places, const i32 *columns, const double *l,
                        const double *scaled, i64 w, i64 height, i64 count, const int V)
{
    Band band;
    transpose_band(&band, scaled, w, count, V);
    const int adjacent = count == V * LANES && columns[count - 1] - columns[0] == count - 1;
    for (i64 i = 0; i < height; i += DOWN) {
        const i64 down = height - i < DOWN ? height - i : DOWN;
        for (i64 r = 0; r < down; r++)
            for (i64 j = 0; j < count + 7; j += 8)
                __builtin_prefetch(target + places[i + r] + columns[j < count ? j : count - 1], 1);
        Vector sums[DOWN][3];
        multiply_band(sums, l + i * w, w, down, &band, w, V);
        if (adjacent && down == DOWN && i >= count) {
            EACH_SUM ((Vector *)(target + places[i + r] + columns[0]))[v] -= sums[r][v];
            continue;
        }
        union {
            Vector vectors[DOWN][3];
            double entries[DOWN][BAND];
        } tile;
        EACH_SUM tile.vectors[r][v] = sums[r][v];
        for (i64 r = 0; r < down; r++) {
            double *row = target + places[i + r];
            const i64 end = i + r < count ? i + r + 1 : count;
            UNROLLED for (i64 j = 0; j < end; j++) row[columns[j]] -= tile.entries[r][j];
        }
    }
}

SEPARATE void update_by_bands(double *target, const i32 *places, const i32 *columns,
                              const double *l, const double *scaled, i64 w, i64 height, i64 breadth)
{
    for (i64 j = 0; j < breadth; j += BAND) {
        const i64 count = breadth - j < BAND ? breadth - j : BAND;
#define CALL(V) \
    update_band(target, places + j, columns + j, l + j * w, scaled + j * w, w, height - j, count, V)
        BY_VECTORS(count, CALL);
#undef CALL
    }
}

#undef BY_VECTORS
#undef EACH_SUM

static void forward_panels(const Factor *c, double *t)
{
    for (i64 s = 0; s < c->panels; s++) {
        const i64 w = c->firsts[s + 1] - c->firsts[s];
        const i32 *rows = c->rows + c->row_starts[s];
        const double *panel = c->work + c->offsets[s];
        double *x = t + c->firsts[s];
        if (w == 1) {
            const double value = x[0];
            for (i64 i = 1; i < c->heights[s]; i++) t[rows[i]] -= panel[i] * value;
        } else {
            for (i64 i = 1; i < c->heights[s]; i++) {
                const i64 end = i < w ? i : w;
                double sum = 0.0;
#pragma omp simd reduction(+ : sum)
                for (i64 k = 0; k < end; k++) sum += panel[i * w + k] * x[k];
                t[rows[i]] -= sum;
            }
        }
        for (i64 k = 0; k < w; k++) x[k] *= panel[k * w + k];
    }
}

static void backward_panels(const Factor *c, double *t)
{
    for (i64 s = c->panels - 1; s >= 0; s--) {
        const i64 w = c->firsts[s + 1] - c->firsts[s];
        const i32 *rows = c->rows + c->row_starts[s];
        const double *restrict panel = c->work + c->offsets[s];
        double *x = t + c->firsts[s];
        if (w == 1) {
            double sum = 0.0;
            for (i64 i = 1; i < c->heights[s]; i++) sum += panel[i] * t[rows[i]];
            x[0] -= sum;
            continue;
        }
        for (i64 i = c->heights[s] - 1; i > 0; i--) {
            const i64 end = i < w ? i : w;
            const double value = t[rows[i]];
            for (i64 k = 0; k < end; k++) x[k] -= panel[i * w + k] * value;
        }
    }
}
