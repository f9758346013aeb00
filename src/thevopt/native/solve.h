/* Solves with a factorisation, in two halves: up to the ports, and back down from them. */

/* A group's inverse pivots, followed by the columns of its core if those are stored. */
INLINE const T *N(kept)(const Factor *c, i64 g)
{
    return c->stored ? (const T *)c->store + g * c->stored : (const T *)c->work;
}

INLINE void N(forward_simple)(const Frame *f, const Factor *c, const T *inverse, T *restrict t,
                              const int varies)
{
    const i32 *rows = c->entry_rows;
    for (i64 j = 0, e = 0; j < c->simple; j++) {
        N(fetch_ahead)(inverse + j);
        const T x = t[j] *= inverse[j];
        for (const i64 end = c->simple_starts[j + 1]; e < end; e++) t[rows[e]] -= ENTRY(e) * x;
    }
}

INLINE void N(backward_simple)(const Frame *f, const Factor *c, const T *inverse, T *restrict t,
                               const int varies)
{
    const i32 *rows = c->entry_rows;
    for (i64 j = c->simple - 1; j >= 0; j--) {
        T sum = ZERO;
        for (i64 e = c->simple_starts[j]; e < c->simple_starts[j + 1]; e++)
            sum += ENTRY(e) * t[rows[e]];
        t[j] -= inverse[j] * sum;
    }
}

static void N(forward_core)(const Frame *f, const Factor *c, const T *kept, T *restrict t)
{
#if W == 1
    if (!c->stored) {
        forward_panels(c, t);
        return;
    }
#endif
    const T *l = kept + f->size;
    const i32 *rows = c->column_rows;
    const i64 *ends = c->column_starts + 1;
    for (i64 j = c->simple, e = 0; j < f->size; j++) {
        const T x = t[j];
        for (const i64 end = *ends++; e < end; e++) {
            N(fetch_ahead)(l + e);
            t[rows[e]] -= l[e] * x;
        }
        t[j] = x * kept[j];
    }
}

static void N(backward_core)(const Frame *f, const Factor *c, const T *kept, T *restrict t)
{
#if W == 1
    if (!c->stored) {
        backward_panels(c, t);
        return;
    }
#endif
    const T *l = kept + f->size;
    const i32 *rows = c->column_rows;
    for (i64 j = f->size - 1; j >= c->simple; j--) {
        const i64 start = c->column_starts[j - c->simple];
        i64 e = c->column_starts[j - c->simple + 1] - 1;
        T even = t[j], odd = ZERO;
        for (; e > start; e -= 2) {
            odd -= l[e] * t[rows[e]];
            even -= l[e - 1] * t[rows[e - 1]];
        }
        if (e == start) odd -= l[e] * t[rows[e]];
        t[j] = even + odd;
    }
}

INLINE void N(condense_groups)(const Frame *f, const Factor *c, double *vector, const int varies)
{
    T *t = (T *)f->scratch, *sums = t + f->size + f->ports;
    for (i64 g = 0; g < f->groups; g++) {
        const T *kept = N(kept)(c, g);
        if (varies) N(load_values)(f, g);
        N(gather)(f, g, vector, t);
        for (i64 j = 0; j < f->ports; j++) t[f->size + j] = ZERO;
        N(take_from_children)(f, g, t);
        N(forward_simple)(f, c, kept, t, varies);
        N(forward_core)(f, c, kept, t);
        if (c->keeps_border) {
            N(scatter)(f, g, t, vector);
        } else {
            N(backward_core)(f, c, kept, t);
            for (i64 e = c->first_border; e < f->entries; e++)
                t[c->entry_rows[e]] -= ENTRY(e) * t[c->entry_columns[e]];
        }
        N(send_up)(f, g, t + f->size, sums);
    }
}

INLINE void N(expand_groups)(const Frame *f, const Factor *c, double *vector, const int varies)
{
    T *t = (T *)f->scratch;
    for (i64 g = 0; g < f->groups; g++) {
        const T *kept = N(kept)(c, g);
        if (varies) N(load_values)(f, g);
        N(follow_ports)(f, g, t + f->size);
        N(gather)(f, g, vector, t);
        if (!c->keeps_border) {
            for (i64 e = c->first_border; e < f->entries; e++)
                t[c->entry_columns[e]] -= ENTRY(e) * t[c->entry_rows[e]];
            N(forward_simple)(f, c, kept, t, varies);
            N(forward_core)(f, c, kept, t);
        }
        N(backward_core)(f, c, kept, t);
        N(backward_simple)(f, c, kept, t, varies);
        N(offer_to_children)(f, g, t);
        N(scatter)(f, g, t, vector);
    }
}

/* Add what the blocks' right-hand sides amount to at the ports to the parents' sums.
 * `vector` is left in a state that only `expand` understands. */
static void N(condense)(const Frame *f, const Factor *c, double *vector)
{
    if (f->varying)
        N(condense_groups)(f, c, vector, 1);
    else
        N(condense_groups)(f, c, vector, 0);
}

/* Finish the solve, given the parents' values at the ports. */
static void N(expand)(const Frame *f, const Factor *c, double *vector)
{
    if (f->varying)
        N(expand_groups)(f, c, vector, 1);
    else
        N(expand_groups)(f, c, vector, 0);
}
