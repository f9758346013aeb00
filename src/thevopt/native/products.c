/* Products with a batch's matrices as the user gave them, to check answers independently of the
 * lane kernel, its layout and its scaling. */

#include <math.h>

#include "records.h"

/* For each of `count` blocks, add A x to its row of `sums` and |A| |x| to that of `magnitudes`.
 * `values` comes with the shared entries and is overwritten with each block's own. */
EXPORT void add_products(i64 count, i64 entries, const i64 *rows, const i64 *columns,
                         double *values, i64 varying, const i64 *varying_entries,
                         const double *table, const double *x, i64 width, double *sums,
                         double *magnitudes, i64 height)
{
    for (i64 block = 0; block < count; block++) {
        for (i64 k = 0; k < varying; k++) values[varying_entries[k]] = *table++;
        for (i64 e = 0; e < entries; e++) {
            const double term = values[e] * x[columns[e]];
            sums[rows[e]] += term;
            magnitudes[rows[e]] += fabs(term);
        }
        x += width;
        sums += height;
        magnitudes += height;
    }
}
