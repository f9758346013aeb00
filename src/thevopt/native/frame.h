/* Moving one group of blocks between flat vectors, its parents, its children and scratch. */

/* A matrix entry. `varies` is a constant wherever this is inlined. */
#define ENTRY(e) (varies ? ((const T *)f->values)[e] : SPLAT(f->shared[e]))

INLINE void N(load_values)(const Frame *f, i64 g)
{
    T *values = (T *)f->values;
    const T *table = (const T *)f->table + g * f->varying;
    if (g == 0)
        for (i64 e = 0; e < f->entries; e++) values[e] = SPLAT(f->shared[e]);
    for (i64 k = 0; k < f->varying; k++) values[f->varying_entries[k]] = table[k];
}

INLINE void N(gather)(const Frame *f, i64 g, const double *vector, T *restrict t)
{
    const i32 *position = f->positions;
    for (i64 s = 0; s < f->sections; s++) {
        const i64 length = f->lengths[s];
        const T *from = (const T *)(vector + f->starts[s]) + g * length;
        for (i64 k = 0; k < length; k++) {
            N(fetch_ahead)(from + k);
            t[*position++] = from[k];
        }
    }
}

INLINE void N(scatter)(const Frame *f, i64 g, const T *restrict t, double *vector)
{
    const i32 *position = f->positions;
    for (i64 s = 0; s < f->sections; s++) {
        const i64 length = f->lengths[s];
        T *to = (T *)(vector + f->starts[s]) + g * length;
        for (i64 k = 0; k < length; k++) to[k] = t[*position++];
    }
}

INLINE T N(weight)(const Frame *f, i64 g) { return ((const T *)f->weights)[g]; }

/* The block in a lane. Spare lanes repeat the last one. */
INLINE i64 N(block)(const Frame *f, i64 g, int l)
{
    return g * W + l < f->count ? g * W + l : f->count - 1;
}

/* Whether any lane of group g has another parent than in the group before. True at both ends. */
INLINE int N(parents_change)(const Frame *f, i64 g)
{
    return g == 0 || g == f->groups ||
           memcmp(f->parents + g * W, f->parents + (g - 1) * W, W * sizeof(i32));
}

/* Keep `ports` at the values that the group's parents offer. */
INLINE void N(follow_ports)(const Frame *f, i64 g, T *ports)
{
    if (!N(parents_change)(f, g)) return;
    for (int l = 0; l < W; l++) {
        const i64 row = f->parents[g * W + l] * f->above_keys;
        for (i64 j = 0; j < f->ports; j++) LANE(ports[j], l) = f->above_values[row + f->slots[j]];
    }
}

/* Add lane-wise sums to the parents' rows of `target`, and clear them. */
static void N(flush)(const Frame *f, i64 g, T *sums, i64 n, const i32 *places, double *target,
                     i64 stride)
{
    const i32 *parent = f->parents + g * W;
    int one_parent = 1;
    for (int l = 1; l < W; l++) one_parent &= parent[l] == parent[0];
    for (i64 j = 0; j < n; j++) {
        if (one_parent)
            target[parent[0] * stride + places[j]] += N(total)(sums[j]);
        else
            for (int l = 0; l < W; l++) target[parent[l] * stride + places[j]] += LANE(sums[j], l);
        sums[j] = ZERO;
    }
}

/* Pass a group's weighted port terms on to its parents. `sums` carries them between groups. */
INLINE void N(send_up)(const Frame *f, i64 g, const T *terms, T *sums)
{
    const T weight = N(weight)(f, g);
    for (i64 j = 0; j < f->ports; j++) sums[j] = (g ? sums[j] : ZERO) + weight * terms[j];
    if (N(parents_change)(f, g + 1))
        N(flush)(f, g, sums, f->ports, f->slots, f->above_sums, f->above_keys);
}

/* Add the children's sums to a front, in the blocks' own units. */
INLINE void N(take_from_children)(const Frame *f, i64 g, T *t)
{
    if (!f->below_keys) return;
    for (int l = 0; l < W; l++) {
        const i64 block = N(block)(f, g, l);
        const double *sums = f->below_sums + block * f->below_keys, unit = 1.0 / f->weights[block];
        for (i64 k = 0; k < f->below_keys; k++) LANE(t[f->places[k]], l) += unit * sums[k];
    }
}

INLINE void N(offer_to_children)(const Frame *f, i64 g, const T *t)
{
    if (!f->below_keys) return;
    for (int l = 0; l < W; l++) {
        double *values = f->below_values + N(block)(f, g, l) * f->below_keys;
        for (i64 k = 0; k < f->below_keys; k++) values[k] = LANE(t[f->places[k]], l);
    }
}

/* Give the children the entries of `vector` that they use. */
static void N(offer)(const Frame *f, const double *vector)
{
    T *t = (T *)f->scratch;
    for (i64 g = 0; g < f->groups; g++) {
        N(follow_ports)(f, g, t + f->size);
        N(gather)(f, g, vector, t);
        N(offer_to_children)(f, g, t);
    }
}

INLINE void N(multiply_groups)(const Frame *f, const Columns *m, const double *vector,
                               double *product, const int varies)
{
    const i64 front = f->size + f->ports;
    T *restrict t = (T *)f->scratch, *restrict out = t + front, *sums = out + front;
    const i32 *rows = m->rows;
    for (i64 g = 0; g < f->groups; g++) {
        if (varies) N(load_values)(f, g);
        N(follow_ports)(f, g, t + f->size);
        N(gather)(f, g, vector, t);
        memset(out, 0, front * sizeof(T));
        i64 e = 0;
        for (i64 j = 0; j < front; j++) {
            const T x = t[j];
            T sum = out[j];
            for (const i64 end = m->starts[j + 1]; e < end; e++) {
                const T a = ENTRY(e);
                sum += a * t[rows[e]];
                out[rows[e]] += a * x;
            }
            out[j] = sum;
        }
        for (; e < f->entries; e++) out[rows[e]] += ENTRY(e) * t[rows[e]];
        N(take_from_children)(f, g, out);
        N(scatter)(f, g, out, product);
        N(send_up)(f, g, out + f->size, sums);
    }
}

/* Write the blocks' rows of the product, and add their port rows to the parents' sums. */
static void N(multiply)(const Frame *f, const Columns *m, const double *vector, double *product)
{
    if (f->varying)
        N(multiply_groups)(f, m, vector, product, 1);
    else
        N(multiply_groups)(f, m, vector, product, 0);
}
