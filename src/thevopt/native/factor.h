/* The numeric factorisation: right-looking supernodal LDL' with static pivots. */

/* Put the diagonal, the core's entries and the children's equivalents in `work`.
 * Panels that were stored have been cleared already. */
INLINE void N(assemble)(const Frame *f, const Factor *c, i64 g, const double *diagonal,
                        const int varies)
{
    T *restrict work = (T *)c->work;
    const T weight = N(weight)(f, g);
    if (!c->stored) memset(work + c->simple, 0, (c->port_offset - c->simple) * sizeof(T));
    const i32 *position = f->positions;
    for (i64 s = 0; s < f->sections; s++) {
        const i64 length = f->lengths[s];
        const T *from = (const T *)(diagonal + f->starts[s]) + g * length;
        for (i64 k = 0; k < length; k++) {
            N(fetch_ahead)(from + k);
            work[c->pivot_places[*position++]] = from[k];
        }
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

/* Subtract a simple pivot's column of n entries, times itself, from what comes later. */
INLINE void N(subtract_pairs)(const Frame *f, T *work, const i64 *place, i64 first, T inverse,
                              const int n, const int varies)
{
    T column[SHORT_COLUMN];
    UNROLLED for (int k = 0; k < n; k++) column[k] = ENTRY(first + k);
    UNROLLED for (int r = 0; r < n; r++) {
        const T scaled = column[r] * inverse;
        UNROLLED for (int k = r; k < n; k++) work[*place++] -= scaled * column[k];
    }
}

INLINE void N(eliminate_simple)(const Frame *given, const Factor *c, T weight,
                                N(Pivoting) *pivoting, const int varies)
{
    /* Local copies, which the stores to `work` cannot change. */
    const Frame *f = &(Frame){.shared = given->shared, .values = given->values};
    const i64 simple = c->simple, size = given->size, *starts = c->simple_starts;
    const i64 *place = c->pair_places;
    const i32 *rows = c->entry_rows;
    const double *signs = c->signs;
    T *work = (T *)c->work;
    for (i64 j = 0; j < simple; j++) {
        const T inverse = work[j] = N(reciprocal)(N(guard)(work[j], signs[j], ZERO, pivoting));
        i64 e = starts[j];
        const i64 end = starts[j + 1];
        /* The ports come last in a column. */
        const i64 rest = e < end && rows[end - 1] < size ? SHORT_COLUMN : 0;
        for (; end - e > rest; e++) {
            const T scaled = ENTRY(e) * (rows[e] < size ? inverse : weight * inverse);
#pragma GCC unroll 4
            for (i64 other = e; other < end; other++) work[*place++] -= scaled * ENTRY(other);
        }
#define CASE(n) case n: N(subtract_pairs)(f, work, place, e, inverse, n, varies); break;
        switch (end - e) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8) }
#undef CASE
        place += (end - e) * (end - e + 1) / 2;
    }
}

SEPARATE void N(begin_group)(const Frame *f, const Factor *c, i64 g, const double *diagonal,
                             N(Pivoting) *pivoting)
{
    if (f->varying) {
        N(load_values)(f, g);
        N(assemble)(f, c, g, diagonal, 1);
        N(eliminate_simple)(f, c, N(weight)(f, g), pivoting, 1);
    } else {
        N(assemble)(f, c, g, diagonal, 0);
        N(eliminate_simple)(f, c, N(weight)(f, g), pivoting, 0);
    }
    T *magnitudes = (T *)f->scratch, *work = (T *)c->work;
    for (i64 k = c->simple; k < f->size; k++) magnitudes[k] = ABS(work[c->pivot_places[k]]);
}

/* Factor one panel, and the rows below its top in bands if that pays. */
INLINE void N(divide)(N(Panel) *p, N(Pivoting) *pivoting)
{
#if W == 1
    if (p->width >= BAND_WIDTH && p->height >= p->width + BAND_HEIGHT) {
        const i64 w = p->width;
        N(Panel) top = *p;
        top.own = top.height = w;
        N(factor_panel)(&top, pivoting);
        divide_by_bands(p->l, p->scaled, w, p->height);
        for (i64 i = w; i < p->own; i++) {
            T magnitude = 0.0;
#pragma omp simd reduction(+ : magnitude)
            for (i64 k = i * w; k < (i + 1) * w; k++) magnitude += ABS(p->scaled[k] * p->l[k]);
            p->magnitudes[p->rows[i]] += magnitude;
        }
        for (i64 k = p->own * w; k < p->height * w; k++) p->scaled[k] *= p->weight;
        return;
    }
#endif
    N(factor_panel)(p, pivoting);
}

/* Subtract a factored panel from the later ones and the port block. Return the next updates. */
SEPARATE const i32 *N(update_later)(const Factor *c, const N(Panel) *p, const i32 *updates)
{
    const i64 w = p->width;
    for (i64 j = w; j < p->height;) {
        const i64 t = updates[0];
        const N(Update) u = {(T *)c->work + c->offsets[t] - c->firsts[t], updates + 2, p->rows + j,
                             p->l + j * w, p->scaled + j * w, p->height - j, updates[1]};
        updates += 2 + u.height;
        j += u.breadth;
#if W == 1
        if (w >= BAND_WIDTH && u.height >= BAND_HEIGHT && u.breadth > 2) {
            update_by_bands(u.target, u.places, u.columns, u.l, u.scaled, w, u.height, u.breadth);
            continue;
        }
#endif
        if (w == 1) N(update_narrow)(&u, 1);
        else if (w == 2) N(update_narrow)(&u, 2);
        else if (w == 3) N(update_narrow)(&u, 3);
        else N(update_wide)(&u, w);
    }
    return updates;
}

/* Copy a range of what the solves need from `work` to the group's store. */
SEPARATE void N(keep)(const Factor *c, T *store, i64 first, i64 end)
{
    const T *work = (const T *)c->work;
    const i64 *picks = c->picks;
    if (c->streams)
        for (i64 k = first; k < end; k++) N(stream)(store + k, work[picks[k]]);
    else
        for (i64 k = first; k < end; k++) store[k] = work[picks[k]];
}

/* Factor every block, and add their weighted equivalents to the parents'.
 * `counts` gets the negative pivots minus the constraints, and the repaired pivots. */
static void N(factor)(const Frame *f, const Factor *c, const double *diagonal, int convex,
                      double *counts)
{
    T *work = (T *)c->work;
    N(Pivoting) pivoting = {convex, ZERO, ZERO, ZERO};
    N(Panel) p = {.scaled = (T *)c->scaled, .magnitudes = (T *)f->scratch, .signs = c->signs};
    for (i64 g = 0; g < f->groups; g++) {
        T *store = (T *)c->store + g * c->stored;
        p.weight = N(weight)(f, g);
        pivoting.real = WHERE(p.weight > ZERO, ONE, ZERO);
        N(begin_group)(f, c, g, diagonal, &pivoting);
        if (c->stored) N(keep)(c, store, 0, c->simple);
        const i32 *updates = c->updates;
        for (i64 s = 0; s < c->panels; s++) {
            p.l = work + c->offsets[s];
            p.rows = c->rows + c->row_starts[s];
            p.width = c->firsts[s + 1] - c->firsts[s];
            p.height = c->heights[s];
            p.own = c->own_heights[s];
            N(divide)(&p, &pivoting);
            updates = N(update_later)(c, &p, updates);
            if (!c->stored) continue;
            N(keep)(c, store, c->kept_starts[s], c->kept_starts[s + 1]);
            /* Cleared for the next group while it is still in the cache. */
            memset(p.l, 0, p.height * p.width * sizeof(T));
        }
        if (N(parents_change)(f, g + 1))
            N(flush)(f, g, work + c->port_offset, f->ports * (f->ports + 1) / 2, c->parent_places,
                     c->parent_equivalents, c->parent_entries);
    }
    N(end_streams)();
    counts[0] = N(total)(pivoting.surplus);
    counts[1] = N(total)(pivoting.repaired);
}
