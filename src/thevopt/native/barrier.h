/* The interior-point method's vector passes. methods/convex/passes.py has the formulas.
 *
 * Each works on one segment. `paired` and `sign` are constants wherever a pass is inlined, and
 * `out` holds the figures of the segment's section: sums first, then maxima. Memory binds them
 * all, so they compute again what they could have stored.
 */

#define VECTOR(name) T *restrict name = (T *)(p->name + start)
#define EACH_ELEMENT                        \
    for (i64 g = 0, k = 0; g < groups; g++) \
        for (const i64 end = k + length; k < end; k++)
#define SEGMENT_ARGUMENTS                                                              \
    const Pass *p, i64 start, i64 groups, i64 length, const T *weights, double *out,   \
        const int paired, const double sign
/* Write an element that this pass does not read. */
#define WRITE(name, value) (p->streams ? N(stream)(name + k, value) : (void)(name[k] = (value)))
/* A variable's u and a constraint's v are primal. */
#define U_STEP (sign > 0 ? p->primal_step : p->dual_step)
#define V_STEP (sign > 0 ? p->dual_step : p->primal_step)
#define FLOOR (sign > 0 ? p->primal_floor : p->dual_floor)

/* With `advances`, step first, and take the new residual from the old one and the defect. */
INLINE void N(assess)(SEGMENT_ARGUMENTS, const int advances)
{
    VECTOR(u); VECTOR(v); VECTOR(q); VECTOR(r); VECTOR(diagonal);
    VECTOR(du); VECTOR(dv); VECTOR(cu);
    const double mu = sign > 0 ? p->target : 0.0;
    T linear = ZERO, quadratic = ZERO, products = ZERO, u_sum = ZERO, v_sum = ZERO;
    T residual = ZERO, ray = ZERO, u_most = ZERO;
    EACH_ELEMENT {
        T a = u[k], b = paired ? v[k] : ZERO, homogeneous, left;
        if (advances) {
            left = (1.0 - V_STEP) * r[k] - V_STEP * cu[k];
            homogeneous = left - q[k];
            cu[k] = a += U_STEP * du[k];
            if (paired) v[k] = b += V_STEP * dv[k];
        } else {
            homogeneous = r[k] - sign * b;
            left = homogeneous + q[k];
        }
        const T weighted = weights[g] * a;
        linear += weighted * q[k];
        quadratic += weighted * (homogeneous + sign * b);
        u_sum += ABS(weighted);
        residual = N(larger)(ABS(left), residual);
        ray = N(larger)(ABS(homogeneous), ray);
        u_most = N(larger)(ABS(a), u_most);
        if (paired) {
            products += weighted * b;
            v_sum += weights[g] * b;
        }
        const T slope = paired ? b * N(reciprocal)(a) : mu / (a * a + p->typical * p->typical);
        r[k] = left;
        WRITE(diagonal, sign * (slope + FLOOR));
        if (advances) du[k] = -left - sign * b;
        else WRITE(du, -left - sign * b);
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

INLINE void N(advance)(SEGMENT_ARGUMENTS)
{
    VECTOR(u); VECTOR(v); VECTOR(du); VECTOR(dv); VECTOR(cu);
    EACH_ELEMENT {
        WRITE(cu, u[k] + U_STEP * du[k]);
        if (paired) v[k] += V_STEP * dv[k];
    }
}

INLINE void N(retarget)(SEGMENT_ARGUMENTS)
{
    VECTOR(u); VECTOR(du); VECTOR(dv);
    if (!paired) return;
    EACH_ELEMENT {
        const T change = p->target * N(reciprocal)(u[k]);
        dv[k] += change;
        du[k] += sign * change;
    }
}

/* How far the product of a pair after the trial step is to move. */
INLINE T N(shift)(const Pass *p, T u, T v, T du, T dv, const double sign)
{
    const T product = (u + U_STEP * du) * (v + V_STEP * dv), high = SPLAT(p->high);
    return N(larger)(N(smaller)(N(larger)(product, SPLAT(p->low)), high) - product, -high);
}

INLINE void N(centre)(SEGMENT_ARGUMENTS)
{
    VECTOR(u); VECTOR(v); VECTOR(du); VECTOR(dv); VECTOR(cu);
    EACH_ELEMENT {
        if (paired)
            WRITE(cu, sign * N(shift)(p, u[k], v[k], du[k], dv[k], sign) * N(reciprocal)(u[k]));
        else
            WRITE(cu, ZERO);
    }
}

INLINE void N(defect)(SEGMENT_ARGUMENTS)
{
    VECTOR(u); VECTOR(r); VECTOR(diagonal); VECTOR(du); VECTOR(dv); VECTOR(cu);
    T most = ZERO, bent = ZERO, effect = ZERO;
    EACH_ELEMENT {
        cu[k] = (paired ? sign * dv[k] : ZERO) - r[k] - cu[k];
        effect += weights[g] * u[k] * cu[k];
        most = N(larger)(ABS(cu[k]), most);
        bent = N(larger)(ABS((paired ? SPLAT(FLOOR) : diagonal[k]) * du[k]), bent);
    }
    out[0] += N(total)(effect);
    out[SUMS] = N(largest)(most, out[SUMS]);
    out[SUMS + 1] = N(largest)(bent, out[SUMS + 1]);
}

/* Recover the step in v from that in u, and measure the step. */
INLINE void N(complete)(SEGMENT_ARGUMENTS, const int kind)
{
    VECTOR(u); VECTOR(v); VECTOR(r); VECTOR(du); VECTOR(dv); VECTOR(cu); VECTOR(cv);
    T u_effect = ZERO, v_effect = ZERO, both = ZERO, u_ratio = ZERO, v_ratio = ZERO;
    if (!paired && kind == AIMED) return;
    EACH_ELEMENT {
        if (!paired) {
            if (kind == AFFINE) WRITE(du, -r[k]);
            else cu[k] += du[k];
            continue;
        }
        const T inverse = N(reciprocal)(u[k]), slope = v[k] * inverse;
        T a = du[k], b;
        if (kind == AFFINE) {
            b = -v[k] - slope * a;
            const T aim = (p->target - a * b) * inverse - v[k];
            WRITE(dv, aim);
            du[k] = sign * aim - r[k];
        } else if (kind == AIMED) {
            b = dv[k] -= slope * a;
        } else {
            b = dv[k];
            if (kind == CENTRED) b += N(shift)(p, u[k], v[k], a, b, sign) * inverse;
            b -= slope * cu[k];
            WRITE(cv, b);
            a = cu[k] += a;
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

INLINE void N(run_pass)(int kind, SEGMENT_ARGUMENTS)
{
#define ARGUMENTS p, start, groups, length, weights, out, paired, sign
    switch (kind) {
    case ASSESS: N(assess)(ARGUMENTS, 0); break;
    case ADVANCE_AND_ASSESS: N(assess)(ARGUMENTS, 1); break;
    case ADVANCE: N(advance)(ARGUMENTS); break;
    case RETARGET: N(retarget)(ARGUMENTS); break;
    case CENTRE: N(centre)(ARGUMENTS); break;
    case DEFECT: N(defect)(ARGUMENTS); break;
    case AFFINE: N(complete)(ARGUMENTS, AFFINE); break;
    case AIMED: N(complete)(ARGUMENTS, AIMED); break;
    case CENTRED: N(complete)(ARGUMENTS, CENTRED); break;
    case REFINED: N(complete)(ARGUMENTS, REFINED); break;
    }
#undef ARGUMENTS
}

static void N(sweep)(const Segments *s, i64 i, int kind, const Pass *given, double *figures)
{
    /* A copy, which no vector can overlap. */
    const Pass p = *given;
    const T *weights = (const T *)(s->weights + s->weight_starts[i]);
    const i64 section = s->sections[i];
    const double sign = section % 2 ? -1.0 : 1.0;
    double *out = figures + section * FIGURES;
    if (section < 2)
        N(run_pass)(kind, &p, s->starts[i], s->groups[i], s->lengths[i], weights, out, 1, sign);
    else
        N(run_pass)(kind, &p, s->starts[i], s->groups[i], s->lengths[i], weights, out, 0, sign);
    N(end_streams)();
}

#undef EACH_ELEMENT
#undef FLOOR
#undef SEGMENT_ARGUMENTS
#undef U_STEP
#undef V_STEP
#undef VECTOR
#undef WRITE
