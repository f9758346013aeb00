/* Dense work on the panels of a single block, where the vector unit runs along a row. */

/* A row-major panel is its own transpose to BLAS, which is column-major. */
typedef void Gemm(const char *, const char *, const int *, const int *, const int *,
                  const double *, const double *, const int *, const double *, const int *,
                  const double *, double *, const int *);
typedef void Trsm(const char *, const char *, const char *, const char *, const int *,
                  const int *, const double *, const double *, const int *, double *, const int *);

/* Below these a BLAS call costs more than it saves. */
enum { BLAS_WIDTH = 6, BLAS_WORK = 2000 };
/* The side of the tiles in which a product is made, so that it is scattered from the cache. */
enum { PRODUCT_SIDE = 192 };

static void divide_rows_by_blas(const Factor *c, double *panel, double *scaled, i64 w, i64 height)
{
    const int width = (int)w, below = (int)(height - w);
    const double one = 1.0;
    memcpy(scaled + w * w, panel + w * w, below * w * sizeof(double));
    ((Trsm *)c->trsm)("L", "U", "T", "U", &width, &below, &one, panel, &width, scaled + w * w,
                      &width);
    for (i64 k = 0; k < w; k++) scaled[k] = panel[k * w + k];
    for (i64 i = w; i < height; i++)
        for (i64 k = 0; k < w; k++) panel[i * w + k] = scaled[i * w + k] * scaled[k];
}

static void update_by_blas(const Factor *c, double *target, const i32 *places, const i32 *columns,
                           const double *l, const double *scaled, i64 w, i64 height, i64 breadth)
{
    const int width = (int)w;
    const double one = 1.0, zero = 0.0;
    for (i64 j = 0; j < breadth; j += PRODUCT_SIDE) {
        const int across = (int)(breadth - j < PRODUCT_SIDE ? breadth - j : PRODUCT_SIDE);
        const int adjacent = columns[j + across - 1] - columns[j] == across - 1;
        for (i64 i = j; i < height; i += PRODUCT_SIDE) {
            const int down = (int)(height - i < PRODUCT_SIDE ? height - i : PRODUCT_SIDE);
            ((Gemm *)c->gemm)("T", "N", &across, &down, &width, &one, scaled + j * w, &width,
                              l + i * w, &width, &zero, c->product, &across);
            for (i64 r = 0; r < down; r++) {
                const double *restrict terms = c->product + r * across;
                double *restrict row = target + places[i + r];
                const i64 end = i + r - j < across ? i + r - j + 1 : across;
                if (adjacent)
                    for (i64 k = 0; k < end; k++) row[columns[j] + k] -= terms[k];
                else
                    for (i64 k = 0; k < end; k++) row[columns[j + k]] -= terms[k];
            }
        }
    }
}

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
