/* The numeric factorisation: right-looking supernodal LDL' with static pivots. */

typedef struct {
    int convex;
    T real; /* 1 in lanes that hold a block of their own */
    T negative, repaired;
} N(Pivoting);

/* Return the inverse of a pivot, repaired if it is lost in the rounding of terms of `magnitude`. */
INLINE T N(invert)(T pivot, double sign, T magnitude, N(Pivoting) *p)
{
    const T size = ABS(pivot);
    const T trusted = p->convex ? pivot * sign : size;
    const T limit = LOST_PIVOT * magnitude + SMALLEST_PIVOT;
    T stand_in = N(larger)(size, REPAIRED_PIVOT * magnitude);
    stand_in = WHERE(stand_in > SPLAT(SMALLEST_PIVOT), stand_in, SPLAT(EMPTY_PIVOT));
    pivot = WHERE(trusted > limit, pivot, stand_in * sign);
    p->repaired += WHERE(trusted > limit, ZERO, p->real);
    p->negative += WHERE(pivot < ZERO, p->real, ZERO);
    return 1.0 / pivot;
}

/* Put the diagonal, the core's entries and the children's equivalents in `work`. */
INLINE void N(assemble)(const Frame *f, const Factor *c, i64 g, const double *diagonal,
                        const int varies)
{
    T *restrict work = (T *)c->work;
    const T weight = N(weight)(f, g);
    memset(work + c->simple, 0, (c->port_offset - c->simple) * sizeof(T));
    const i32 *position = f->positions;
    for (i64 s = 0; s < f->sections; s++) {
        const i64 length = f->lengths[s];
        const T *from = (const T *)(diagonal + f->starts[s]) + g * length;
        for (i64 k = 0; k < length; k++) work[c->pivot_places[*position++]] = from[k];
    }
    for (i64 e = c->simple_starts[c->simple]; e < f->entries; e++) {
        const i64 place = c->entry_places[e];
        work[place] += place < c->port_offset ? ENTRY(e) : weight * ENTRY(e);
    }
    if (!c->child_entries) return;
    const double *from[W];
    T unit = ZERO;
    for (int l = 0; l < W; l++) {
        from[l] = c->child_equivalents + N(block)(f, g, l) * c->child_entries;
        LANE(unit, l) = 1.0 / f->weights[N(block)(f, g, l)];
    }
    for (i64 e = 0; e < c->child_entries; e++) {
        T value = ZERO;
        for (int l = 0; l < W; l++) LANE(value, l) = from[l][e];
        const i64 place = c->child_places[e];
        work[place] += value * (place < c->port_offset ? unit : weight * unit);
    }
}

INLINE void N(eliminate_simple)(const Frame *f, const Factor *c, T weight, N(Pivoting) *pivoting,
                                const int varies)
{
    T *restrict work = (T *)c->work;
    const i64 *place = c->pair_places;
    for (i64 j = 0; j < c->simple; j++) {
        const T inverse = work[j] = N(invert)(work[j], c->signs[j], ZERO, pivoting);
        const i64 end = c->simple_starts[j + 1];
        for (i64 e = c->simple_starts[j]; e < end; e++) {
            const T scaled = ENTRY(e) * (c->entry_rows[e] < f->size ? inverse : weight * inverse);
            for (i64 other = e; other < end; other++) work[*place++] -= scaled * ENTRY(other);
        }
    }
}

/* Turn R rows of a panel into rows of L, and write their rows of L D to `scaled`. */
INLINE void N(divide_rows)(const T *restrict top, T *restrict rows, T *restrict scaled, i64 w,
                           i64 columns, const int R)
{
    for (i64 k = 0; k < columns; k++) {
        const T *pivot_row = top + k * w;
        T y[4];
        for (int r = 0; r < R; r++) y[r] = rows[r * w + k];
        for (i64 m = 0; m < k; m++)
            for (int r = 0; r < R; r++) y[r] -= scaled[r * w + m] * pivot_row[m];
        for (int r = 0; r < R; r++) {
            scaled[r * w + k] = y[r];
            rows[r * w + k] = y[r] * pivot_row[k];
        }
    }
}

/* Factor one panel. Its diagonal gets the inverse pivots. */
INLINE void N(factor_panel)(const Frame *f, const Factor *c, i64 s, T weight, T *magnitudes,
                            N(Pivoting) *pivoting)
{
    const i64 first = c->firsts[s], w = c->firsts[s + 1] - first, height = c->heights[s];
    const i32 *rows = c->rows + c->row_starts[s];
    T *panel = (T *)c->work + c->offsets[s], *scaled = (T *)c->scaled;
    for (i64 i = 0; i < w; i++) {
        T *row = panel + i * w, pivot = row[i], magnitude = magnitudes[first + i];
        N(divide_rows)(panel, row, scaled, w, i, 1);
        for (i64 k = 0; k < i; k++) {
            pivot -= scaled[k] * row[k];
            magnitude += ABS(scaled[k] * row[k]);
        }
        row[i] = N(invert)(pivot, c->signs[first + i], magnitude, pivoting);
    }
    i64 i = w;
#if W == 1
    if (c->trsm && w >= BLAS_WIDTH && height > w) {
        divide_rows_by_blas(c, panel, scaled, w, height);
        i = height;
    }
#endif
    for (; i + 4 <= height; i += 4) N(divide_rows)(panel, panel + i * w, scaled + i * w, w, w, 4);
    for (; i < height; i++) N(divide_rows)(panel, panel + i * w, scaled + i * w, w, w, 1);
    for (i = w; i < height && rows[i] < f->size; i++) {
        T magnitude = magnitudes[rows[i]];
        for (i64 k = i * w; k < (i + 1) * w; k++) magnitude += ABS(scaled[k] * panel[k]);
        magnitudes[rows[i]] = magnitude;
    }
    /* The port block sums over blocks, so its terms carry their weight. */
    for (i64 k = i * w; k < height * w; k++) scaled[k] *= weight;
}

/* The update of one target: target[places[i] + columns[j]] -= l[i] . scaled[j] for j <= i. */
typedef struct {
    T *target;
    const i32 *places, *columns;
    const T *l, *scaled;
    i64 height, breadth;
} N(Update);

INLINE void N(update_narrow)(const N(Update) *u, const int w)
{
    for (i64 i = 0; i < u->height; i++) {
        T *restrict row = u->target + u->places[i], l[3];
        for (int k = 0; k < w; k++) l[k] = u->l[i * w + k];
        const i64 end = i < u->breadth ? i + 1 : u->breadth;
        for (i64 j = 0; j < end; j++) {
            T value = row[u->columns[j]];
            for (int k = 0; k < w; k++) value -= l[k] * u->scaled[j * w + k];
            row[u->columns[j]] = value;
        }
    }
}

/* A tile of 4 by C sums that stay in registers; 4 by 3 fills the 16 that AVX2 has. */
INLINE void N(update_tile)(const N(Update) *u, i64 w, i64 i, i64 j, const int C)
{
    const T *l[4], *scaled = u->scaled + j * w;
    T sums[4][3];
    for (int r = 0; r < 4; r++) {
        l[r] = u->l + (i + r < u->height ? i + r : i) * w;
        for (int k = 0; k < C; k++) sums[r][k] = ZERO;
    }
    for (i64 m = 0; m < w; m++)
        for (int r = 0; r < 4; r++)
            for (int k = 0; k < C; k++) sums[r][k] += l[r][m] * scaled[k * w + m];
#pragma GCC unroll 4
    for (int r = 0; r < 4; r++) {
        if (i + r >= u->height) break;
        T *row = u->target + u->places[i + r];
#pragma GCC unroll 3
        for (int k = 0; k < C; k++)
            if (j + k <= i + r) row[u->columns[j + k]] -= sums[r][k];
    }
}

static void N(update_wide)(const N(Update) *given, i64 w)
{
    const N(Update) u = *given;
    for (i64 i = 0; i < u.height; i += 4) {
        const i64 end = i + 4 < u.breadth ? i + 4 : u.breadth;
        i64 j = 0;
        for (; j + 3 <= end; j += 3) N(update_tile)(&u, w, i, j, 3);
        if (end - j == 2) N(update_tile)(&u, w, i, j, 2);
        if (end - j == 1) N(update_tile)(&u, w, i, j, 1);
    }
}

/* Subtract a factored panel from the later ones and the port block. Return the next places. */
INLINE const i32 *N(update_later)(const Frame *f, const Factor *c, i64 s, const i32 *places)
{
    const i64 w = c->firsts[s + 1] - c->firsts[s], height = c->heights[s];
    const i32 *rows = c->rows + c->row_starts[s];
    for (i64 j = w, end; j < height; j = end) {
        const i64 t = rows[j] < f->size ? c->panel_of[rows[j]] : c->panels;
        for (end = j + 1; end < height && rows[end] < c->firsts[t + 1];) end++;
        const N(Update) u = {
            (T *)c->work + c->offsets[t] - c->firsts[t], places, rows + j,
            (T *)c->work + c->offsets[s] + j * w, (T *)c->scaled + j * w, height - j, end - j};
        places += u.height;
#if W == 1
        if (c->gemm && w >= BLAS_WIDTH && u.height * u.breadth * w >= BLAS_WORK) {
            update_by_blas(c, u.target, u.places, u.columns, u.l, u.scaled, w, u.height, u.breadth);
            continue;
        }
#endif
        if (w == 1) N(update_narrow)(&u, 1);
        else if (w == 2) N(update_narrow)(&u, 2);
        else if (w == 3) N(update_narrow)(&u, 3);
        else N(update_wide)(&u, w);
    }
    return places;
}

/* Factor every block, and add their weighted equivalents to the parents'.
 * `counts` gets the negative and the repaired pivots. */
static void N(factor)(const Frame *f, const Factor *c, const double *diagonal, int convex,
                      double *counts)
{
    T *work = (T *)c->work, *magnitudes = (T *)f->scratch;
    N(Pivoting) pivoting = {convex, ZERO, ZERO, ZERO};
    for (i64 g = 0; g < f->groups; g++) {
        const T weight = N(weight)(f, g);
        pivoting.real = WHERE(weight > ZERO, ONE, ZERO);
        if (f->varying) {
            N(load_values)(f, g);
            N(assemble)(f, c, g, diagonal, 1);
            N(eliminate_simple)(f, c, weight, &pivoting, 1);
        } else {
            N(assemble)(f, c, g, diagonal, 0);
            N(eliminate_simple)(f, c, weight, &pivoting, 0);
        }
        for (i64 k = c->simple; k < f->size; k++) magnitudes[k] = ABS(work[c->pivot_places[k]]);
        const i32 *places = c->row_places;
        for (i64 s = 0; s < c->panels; s++) {
            N(factor_panel)(f, c, s, weight, magnitudes, &pivoting);
            places = N(update_later)(f, c, s, places);
        }
        T *store = (T *)c->store + g * c->stored;
        for (i64 k = 0; k < c->stored; k++) store[k] = work[c->picks[k]];
        if (N(parents_change)(f, g + 1))
            N(flush)(f, g, work + c->port_offset, f->ports * (f->ports + 1) / 2, c->parent_places,
                     c->parent_equivalents, c->parent_entries);
    }
    counts[0] = N(total)(pivoting.negative);
    counts[1] = N(total)(pivoting.repaired);
}
