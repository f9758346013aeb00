/* Products and residuals on a batch as the user gave it, to check answers independently of the
 * lane kernel, its layout and its scaling. problem/products.py and residuals.py call them. */

#include <math.h>
#include <string.h>

#include "records.h"

/* One vector per block: `row`, with the block's part of `table` written over it at `positions`. */
#define VALUES(F) F(double *, row) F(i64, varying) F(i64 *, positions) F(double *, table)
RECORD(Values, VALUES)

/* Columns `first` to `first + length` of a front, in an array with one row per block. */
#define SPAN(F) F(i64, first) F(i64, length) F(i64, stride) F(double *, rows)
RECORD(Span, SPAN)

static const double *of_block(const Values *v, i64 block)
{
    for (i64 k = 0; k < v->varying; k++) v->row[v->positions[k]] = v->table[block * v->varying + k];
    return v->row;
}

INLINE double *row_of(const Span *s, i64 block) { return s->rows + block * s->stride; }

static void read_span(const Span *s, i64 block, double *front)
{
    memcpy(front + s->first, row_of(s, block), s->length * sizeof(double));
}

static void write_span(const Span *s, i64 block, const double *front, double weight)
{
    double *row = row_of(s, block);
    for (i64 k = 0; k < s->length; k++) row[k] = weight * front[s->first + k];
}

/* Multiply each block's front, which is `own` and `ports` among zeros, by its matrix. Two spans
 * each of the product and of |A| |x| are written. `scratch` has three fronts of zeros. */
EXPORT void multiply_fronts(i64 count, i64 width, i64 entries, const i64 *rows, const i64 *columns,
                            const Values *matrix, const double *weights, const Span *own,
                            const Span *ports, const Span *sums, const Span *magnitudes,
                            const Span *port_sums, const Span *port_magnitudes, double *scratch)
{
    double *restrict x = scratch, *restrict sum = x + width, *restrict size = sum + width;
    for (i64 block = 0; block < count; block++) {
        const double *values = of_block(matrix, block), weight = weights ? weights[block] : 1.0;
        read_span(own, block, x);
        read_span(ports, block, x);
        memset(sum, 0, width * sizeof(double));
        memset(size, 0, width * sizeof(double));
        for (i64 e = 0; e < entries; e++) {
            const double term = values[e] * x[columns[e]];
            sum[rows[e]] += term;
            size[rows[e]] += fabs(term);
        }
        write_span(sums, block, sum, weight);
        write_span(magnitudes, block, size, weight);
        write_span(port_sums, block, sum, weight);
        write_span(port_magnitudes, block, size, weight);
    }
}

/* The limits that scale residuals, and the figures of a check so far. */
#define MEASURE(F)                                                                           \
    F(double, largest_bound) F(double, largest_cost) F(double, rounding) F(double, far)      \
    F(double, rounding_share) F(double, least_unit)                                          \
    F(double *, figures) /* objective, gap, and the worst primal and dual residual */
RECORD(Measure, MEASURE)

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

INLINE double scale(const Measure *m, double terms, double unit, double largest)
{
    return unit + larger(smaller(terms, unit * largest), m->rounding_share * terms);
}

/* Raise `worst` to `error / by`, or to infinity if that is not a number. */
INLINE void note(double *worst, double error, double by)
{
    if (!(error <= *worst * by)) *worst = isnan(error / by) ? INFINITY : larger(error / by, *worst);
}

/* Set a value and its multiplier against their bounds, and return their share of the gap. */
INLINE double against(const Measure *m, double value, double multiplier, double lower, double upper,
                      double primal_scale, double dual_scale, double *worst)
{
    const double above = value - lower, below = value - upper;
    const double distance = multiplier > 0 ? above : below;
    const int far = !(fabs(distance) <= m->far * (1.0 + fabs(value)));
    note(worst, isfinite(value) ? larger(-above, below) : NAN, primal_scale);
    note(worst + 1, fabs(multiplier) * far, dual_scale);
    return multiplier * (far ? value : distance);
}

/* `reduced` comes with A' y and leaves with the reduced costs. */
EXPORT void measure_variables(const Measure *m, i64 count, const double *weights,
                              const Values *costs, const Values *lowers, const Values *uppers,
                              const Span *values, const Span *reduced, const Span *magnitudes,
                              const Span *curvature, const Span *curvature_magnitudes)
{
    double worst[2] = {m->figures[2], m->figures[3]};
    for (i64 block = 0; block < count; block++) {
        const double *c = of_block(costs, block), *x = row_of(values, block);
        const double *lower = of_block(lowers, block), *upper = of_block(uppers, block);
        const double *terms = row_of(magnitudes, block), *bent = row_of(curvature, block);
        const double *bent_terms = row_of(curvature_magnitudes, block);
        const double unit = larger(weights[block], m->least_unit);
        double *z = row_of(reduced, block), objective = 0.0, gap = 0.0;
        for (i64 k = 0; k < values->length; k++) {
            const double cost = weights[block] * c[k];
            const double by = scale(m, fabs(cost) + terms[k], unit, m->largest_cost);
            z[k] = cost + bent[k] - z[k];
            objective += (cost + 0.5 * bent[k]) * x[k];
            gap += against(m, x[k], z[k], lower[k], upper[k], 1.0 + fabs(x[k]), by + bent_terms[k],
                           worst);
        }
        m->figures[0] += objective;
        m->figures[1] += gap;
    }
    memcpy(m->figures + 2, worst, sizeof worst);
}

EXPORT void measure_constraints(const Measure *m, i64 count, const double *weights,
                                const Values *lowers, const Values *uppers, const Span *activities,
                                const Span *duals, const Span *magnitudes)
{
    double worst[2] = {m->figures[2], m->figures[3]};
    for (i64 block = 0; block < count; block++) {
        const double *lower = of_block(lowers, block), *upper = of_block(uppers, block);
        const double *a = row_of(activities, block), *y = row_of(duals, block);
        const double *terms = row_of(magnitudes, block);
        const double dual_scale = larger(weights[block], m->least_unit) * (1.0 + m->largest_cost);
        double gap = 0.0;
        for (i64 k = 0; k < activities->length; k++) {
            const double by = scale(m, terms[k], 1.0, m->largest_bound) + m->rounding;
            gap += against(m, a[k], y[k], lower[k], upper[k], by, dual_scale, worst);
        }
        m->figures[1] += gap;
    }
    memcpy(m->figures + 2, worst, sizeof worst);
}
