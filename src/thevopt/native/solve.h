/* Solves with a factorisation, in two halves: up to the ports, and back down from them. */

/* A solve of one group: its front, and what was kept of its factor. */
typedef struct {
    T *t;
    const T *kept;
    /* The next group's factor is fetched into the second cache, evenly over the work on this. */
    uintptr_t ahead, stride;
} N(Solve);

/* `halves` says how often the solve goes through the factor. */
INLINE N(Solve) N(begin_solve)(const Frame *f, const Factor *c, i64 g, i64 halves)
{
    const T *kept = c->stored ? (const T *)c->store + g * c->stored : (const T *)c->work;
    return (N(Solve)){(T *)f->scratch, kept, (uintptr_t)(kept + c->stored), sizeof(T) / halves};
}

/* Every value of the factor is read through this. */
INLINE T N(read)(N(Solve) *s, const T *value)
{
    if (W > 1) __builtin_prefetch((const void *)(s->ahead += s->stride), 0, 2);
    return *value;
}

INLINE void N(forward_simple)(const Frame *f, const Factor *c, N(Solve) *s, const int varies)
{
    const i32 *rows = c->entry_rows;
    const i64 *starts = c->simple_starts;
    T *restrict t = s->t;
    for (i64 j = 0, e = 0; j < c->simple; j++) {
        const T x = t[j] *= N(read)(s, s->kept + j);
        for (const i64 end = starts[j + 1]; e < end; e++) t[rows[e]] -= ENTRY(e) * x;
    }
}

INLINE void N(backward_simple)(const Frame *f, const Factor *c, N(Solve) *s, const int varies)
{
    const i32 *rows = c->entry_rows;
    const i64 *starts = c->simple_starts;
    T *restrict t = s->t;
    for (i64 j = c->simple - 1; j >= 0; j--) {
        T sum = ZERO;
        for (i64 e = starts[j]; e < starts[j + 1]; e++) sum += ENTRY(e) * t[rows[e]];
        t[j] -= N(read)(s, s->kept + j) * sum;
    }
}

/* Solve with a strip of C columns that has n rows below its triangle. `own` are its unknowns. */
INLINE void N(forward_strip)(N(Solve) *s, const T *l, T *own, const i32 *rows, i64 n, const int C)
{
    T x[KEPT_STRIP];
    UNROLLED for (int r = 0; r < C; r++) {
        x[r] = own[r];
        UNROLLED for (int k = 0; k < r; k++) x[r] -= N(read)(s, l++) * x[k];
        own[r] = x[r] * N(read)(s, l++);
    }
    for (i64 i = 0; i < n; i++) {
        T value = s->t[rows[i]];
        UNROLLED for (int k = 0; k < C; k++) value -= N(read)(s, l++) * x[k];
        s->t[rows[i]] = value;
    }
}

INLINE void N(backward_strip)(N(Solve) *s, const T *l, T *own, const i32 *rows, i64 n, const int C)
{
    const T *below = l + C * (C + 1) / 2;
    T x[KEPT_STRIP];
    UNROLLED for (int k = 0; k < C; k++) x[k] = own[k];
    /* The first rows were solved last, so the others need not wait for them. */
    for (i64 i = n - 1; i >= 0; i--) {
        const T value = s->t[rows[i]];
        UNROLLED for (int k = C - 1; k >= 0; k--) x[k] -= N(read)(s, below + i * C + k) * value;
    }
    UNROLLED for (int r = C - 1; r >= 0; r--) {
        own[r] = x[r];
        UNROLLED for (int k = 0; k < r; k++) x[k] -= N(read)(s, l + r * (r + 1) / 2 + k) * x[r];
    }
}

INLINE void N(solve_core)(const Factor *c, N(Solve) *given, const int forward)
{
#if W == 1
    if (!c->stored) {
        (forward ? forward_panels : backward_panels)(c, given->t);
        return;
    }
#endif
    N(Solve) s = *given;
    const i64 strips = c->strips, *starts = c->strip_starts;
    const i32 *firsts = c->strip_firsts, *rows = c->strip_rows;
    const T *l = s.kept + (forward ? c->simple : c->stored);
    for (i64 turn = 0; turn < strips; turn++) {
        const i64 k = forward ? turn : strips - 1 - turn;
        const i64 w = firsts[k + 1] - firsts[k], n = starts[k + 1] - starts[k];
        const i64 length = w * (w + 1) / 2 + w * n;
        if (!forward) l -= length;
        T *own = s.t + firsts[k];
#define CASE(C)                                                             \
    case C:                                                                 \
        if (forward) N(forward_strip)(&s, l, own, rows + starts[k], n, C);  \
        else N(backward_strip)(&s, l, own, rows + starts[k], n, C);         \
        break;
        switch (w) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) }
#undef CASE
        if (forward) l += length;
    }
    *given = s;
}

SEPARATE void N(forward_core)(const Factor *c, N(Solve) *s) { N(solve_core)(c, s, 1); }
SEPARATE void N(backward_core)(const Factor *c, N(Solve) *s) { N(solve_core)(c, s, 0); }

INLINE void N(condense_groups)(const Frame *f, const Factor *c, double *vector, const int varies)
{
    T *t = (T *)f->scratch, *sums = t + f->size + f->ports;
    for (i64 g = 0; g < f->groups; g++) {
        N(Solve) s = N(begin_solve)(f, c, g, c->keeps_border ? 1 : 2);
        if (varies) N(load_values)(f, g);
        N(gather)(f, g, vector, t);
        for (i64 j = 0; j < f->ports; j++) t[f->size + j] = ZERO;
        N(take_from_children)(f, g, t);
        N(forward_simple)(f, c, &s, varies);
        N(forward_core)(c, &s);
        if (c->keeps_border) {
            N(scatter)(f, g, t, vector);
        } else {
            N(backward_core)(c, &s);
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
        N(Solve) s = N(begin_solve)(f, c, g, c->keeps_border ? 1 : 2);
        if (varies) N(load_values)(f, g);
        N(follow_ports)(f, g, t + f->size);
        N(gather)(f, g, vector, t);
        if (!c->keeps_border) {
            for (i64 e = c->first_border; e < f->entries; e++)
                t[c->entry_columns[e]] -= ENTRY(e) * t[c->entry_rows[e]];
            N(forward_simple)(f, c, &s, varies);
            N(forward_core)(c, &s);
        }
        N(backward_core)(c, &s);
        N(backward_simple)(f, c, &s, varies);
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
