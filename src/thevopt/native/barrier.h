/* The interior-point method's vector passes. methods/convex/passes.py has the formulas.
 *
 * Each works on one segment. `paired` and `sign` are constants wherever a pass is inlined, and
 * `out` holds the figures of the segment's section: sums first, then maxima.
 */

#define VECTOR(name) T *restrict name = (T *)(p->name + start)
#define EACH_ELEMENT                        \
    for (i64 g = 0, k = 0; g < groups; g++) \
        for (const i64 end = k + length; k < end; k++)
#define SEGMENT_ARGUMENTS                                                              \
    const Pass *p, i64 start, i64 groups, i64 length, const T *weights, double *out,   \
        const int paired, const double sign

INLINE void N(assess)(SEGMENT_ARGUMENTS)
{
    VECTOR(u); VECTOR(v); VECTOR(q); VECTOR(r); VECTOR(diagonal); VECTOR(du);
    const double floor = sign > 0 ? p->primal : p->dual, mu = sign > 0 ? p->target : 0.0;
    const double typical = p->low;
    T linear = ZERO, quadratic = ZERO, products = ZERO, u_sum = ZERO, v_sum = ZERO;
    T residual = ZERO, ray = ZERO, u_most = ZERO;
    EACH_ELEMENT {
        const T homogeneous = paired ? r[k] - sign * v[k] : r[k], weighted = weights[g] * u[k];
        linear += weighted * q[k];
        quadratic += weighted * r[k];
        u_sum += ABS(weighted);
        r[k] = homogeneous + q[k];
        residual = N(larger)(ABS(r[k]), residual);
        ray = N(larger)(ABS(homogeneous), ray);
        u_most = N(larger)(ABS(u[k]), u_most);
        if (paired) {
            products += weighted * v[k];
            v_sum += weights[g] * v[k];
            diagonal[k] = sign * (v[k] * N(reciprocal)(u[k]) + floor);
            du[k] = -r[k] - sign * v[k];
        } else {
            diagonal[k] = sign * (mu / (u[k] * u[k] + typical * typical) + floor);
            du[k] = -r[k];
        }
    }
    out[0] += N(total)(linear);
    out[1] += N(total)(quadratic);
    out[2] += N(total)(products);
    out[3] += N(total)(u_sum);
    out[4] += N(total)(v_sum);
    out[SUMS] = N(largest)(residual, out[SUMS]);
    out[SUMS + 1] = N(largest)(ray, out[SUMS + 1]);
    out[SUMS + 2] = N(largest)(u_most, out[SUMS + 2]);
}

INLINE void N(aim)(SEGMENT_ARGUMENTS)
{
    VECTOR(u); VECTOR(v); VECTOR(r); VECTOR(du); VECTOR(dv);
    const double target = p->target;
    EACH_ELEMENT {
        if (paired) {
            dv[k] = (target - du[k] * dv[k]) * N(reciprocal)(u[k]) - v[k];
            du[k] = sign * dv[k] - r[k];
        } else {
            du[k] = -r[k];
        }
    }
}

INLINE void N(centre)(SEGMENT_ARGUMENTS)
{
    VECTOR(u); VECTOR(v); VECTOR(du); VECTOR(dv); VECTOR(cu); VECTOR(cv);
    const double u_step = sign > 0 ? p->primal : p->dual, v_step = sign > 0 ? p->dual : p->primal;
    const T low = SPLAT(p->low), high = SPLAT(p->high);
    EACH_ELEMENT {
        if (paired) {
            const T product = (u[k] + u_step * du[k]) * (v[k] + v_step * dv[k]);
            const T shift = N(smaller)(N(larger)(product, low), high) - product;
            cv[k] = N(larger)(shift, -high) * N(reciprocal)(u[k]);
            cu[k] = sign * cv[k];
        } else {
            cu[k] = ZERO;
        }
    }
}

INLINE void N(defect)(SEGMENT_ARGUMENTS)
{
    VECTOR(u); VECTOR(r); VECTOR(diagonal); VECTOR(du); VECTOR(dv); VECTOR(cu);
    const double floor = sign > 0 ? p->primal : p->dual;
    T most = ZERO, bent = ZERO, effect = ZERO;
    EACH_ELEMENT {
        cu[k] = (paired ? sign * dv[k] : ZERO) - r[k] - cu[k];
        effect += weights[g] * u[k] * cu[k];
        most = N(larger)(ABS(cu[k]), most);
        bent = N(larger)(ABS((paired ? SPLAT(floor) : diagonal[k]) * du[k]), bent);
    }
    out[0] += N(total)(effect);
    out[SUMS] = N(largest)(most, out[SUMS]);
    out[SUMS + 1] = N(largest)(bent, out[SUMS + 1]);
}

/* Recover the step in v from that in u, and measure the step. */
INLINE void N(complete)(SEGMENT_ARGUMENTS, const int kind)
{
    VECTOR(u); VECTOR(v); VECTOR(du); VECTOR(dv); VECTOR(cu); VECTOR(cv);
    const int adds = kind == COMPLETE_CENTRED || kind == COMPLETE_REFINED;
    T u_effect = ZERO, v_effect = ZERO, both = ZERO, u_ratio = ZERO, v_ratio = ZERO;
    if (!paired && !adds) return;
    EACH_ELEMENT {
        if (!paired) {
            cu[k] += du[k];
            continue;
        }
        const T inverse = N(reciprocal)(u[k]), slope = v[k] * inverse;
        T a, b;
        if (adds) {
            b = cv[k] = (kind == COMPLETE_CENTRED ? dv[k] + cv[k] : dv[k]) - slope * cu[k];
            a = cu[k] += du[k];
        } else {
            a = du[k];
            b = dv[k] = (kind == COMPLETE_AFFINE ? -v[k] : dv[k]) - slope * a;
        }
        u_effect += weights[g] * a * v[k];
        v_effect += weights[g] * u[k] * b;
        both += weights[g] * a * b;
        u_ratio = N(larger)(-a * inverse, u_ratio);
        v_ratio = N(larger)(-b / v[k], v_ratio);
    }
    out[0] += N(total)(u_effect);
    out[1] += N(total)(v_effect);
    out[2] += N(total)(both);
    out[SUMS] = N(largest)(u_ratio, out[SUMS]);
    out[SUMS + 1] = N(largest)(v_ratio, out[SUMS + 1]);
}

INLINE void N(advance)(SEGMENT_ARGUMENTS)
{
    VECTOR(u); VECTOR(v); VECTOR(du); VECTOR(dv); VECTOR(cu);
    const double u_step = sign > 0 ? p->primal : p->dual, v_step = sign > 0 ? p->dual : p->primal;
    EACH_ELEMENT {
        cu[k] = u[k] + u_step * du[k];
        if (paired) v[k] += v_step * dv[k];
    }
}

INLINE void N(run_pass)(int kind, SEGMENT_ARGUMENTS)
{
#define ARGUMENTS p, start, groups, length, weights, out, paired, sign
    switch (kind) {
    case ASSESS: N(assess)(ARGUMENTS); break;
    case AIM: N(aim)(ARGUMENTS); break;
    case CENTRE: N(centre)(ARGUMENTS); break;
    case DEFECT: N(defect)(ARGUMENTS); break;
    case ADVANCE: N(advance)(ARGUMENTS); break;
    case COMPLETE_AFFINE: N(complete)(ARGUMENTS, COMPLETE_AFFINE); break;
    case COMPLETE_AIMED: N(complete)(ARGUMENTS, COMPLETE_AIMED); break;
    case COMPLETE_CENTRED: N(complete)(ARGUMENTS, COMPLETE_CENTRED); break;
    case COMPLETE_REFINED: N(complete)(ARGUMENTS, COMPLETE_REFINED); break;
    }
#undef ARGUMENTS
}

static void N(sweep)(const Segments *s, i64 i, int kind, const Pass *p, double *figures)
{
    const T *weights = (const T *)(s->weights + s->weight_starts[i]);
    const i64 section = s->sections[i];
    const double sign = section % 2 ? -1.0 : 1.0;
    double *out = figures + section * FIGURES;
    if (section < 2)
        N(run_pass)(kind, p, s->starts[i], s->groups[i], s->lengths[i], weights, out, 1, sign);
    else
        N(run_pass)(kind, p, s->starts[i], s->groups[i], s->lengths[i], weights, out, 0, sign);
}

#undef EACH_ELEMENT
#undef SEGMENT_ARGUMENTS
#undef VECTOR
