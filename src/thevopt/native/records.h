/* The records that Python passes to the kernel.
 *
 * Every field is 8 bytes. Each record also exports its fields' types and names as a string, from
 * which library.py builds its side and checks every array's type.
 */
#ifndef THEVOPT_RECORDS_H
#define THEVOPT_RECORDS_H

#include <stdint.h>

typedef int64_t i64;
typedef int32_t i32;

#define EXPORT __attribute__((visibility("default")))
#define INLINE static inline __attribute__((always_inline))
/* Too large to share its caller's registers. */
#define SEPARATE static __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 8")

#define DECLARE_FIELD(type, name) type name;
#define DESCRIBE_FIELD(type, name) #type ":" #name ";"
#define RECORD(name, FIELDS)                \
    typedef struct {                        \
        FIELDS(DECLARE_FIELD)               \
    } name;                                 \
    EXPORT const char *fields_of_##name(void) { return FIELDS(DESCRIBE_FIELD); }

/* A batch's place in flat vectors and in the tree. Arrays marked "lanes" hold `width` doubles per
 * element. A routine numbers a block's unknowns in its own order, with the ports after them. */
#define FRAME(F)                                                                             \
    F(i64, width) F(i64, count) F(i64, groups) F(i64, size) F(i64, ports)                    \
    F(i64, sections) F(i64 *, starts) F(i64 *, lengths)                                      \
    F(i32 *, positions) /* of each unknown, in the order of the vector's sections */         \
    F(double *, weights) F(i32 *, parents) /* one per lane of each group */                  \
    F(i64, above_keys) F(i32 *, slots) F(double *, above_values) F(double *, above_sums)     \
    F(i64, below_keys) F(i32 *, places) F(double *, below_values) F(double *, below_sums)    \
    F(i64, entries) F(double *, shared)                                                      \
    F(i64, varying) F(i32 *, varying_entries) F(double *, table) /* lanes, by group */       \
    F(double *, values)  /* lanes: scratch for `entries` values if any vary */               \
    F(double *, scratch) /* lanes: 2 size + 4 ports */

/* The columns of a symmetric matrix's strict lower triangle. Diagonal entries follow them. */
#define COLUMNS(F) F(i64 *, starts) F(i32 *, rows)

/* An LDL' factorisation that stops at the ports.
 *
 * The first `simple` pivots are diagonal when their turn comes, so their columns of L are the
 * matrix's own entries and are not stored. The rest, the core, is factored in row-major panels of
 * `work`, which holds the simple pivots, the panels, and the packed port block in that order.
 * factor/storage.py describes what is kept of it for the solves. */
#define FACTOR(F)                                                                            \
    F(i64, simple) F(i64 *, simple_starts) F(i32 *, entry_rows) F(i32 *, entry_columns)      \
    F(i64, first_border) /* entries from here on join the core to the ports */               \
    F(i64 *, pair_places) F(i64 *, entry_places) F(i64 *, pivot_places) F(double *, signs)   \
    F(i64, panels) F(i32 *, firsts) F(i64 *, row_starts) F(i32 *, heights) F(i32 *, rows)    \
    F(i32 *, own_heights) F(i64 *, offsets) F(i64, port_offset)                              \
    F(i32 *, updates) /* see plan_updates in symbolic.c */                                   \
    F(double *, work) F(double *, scaled) /* lanes: `scaled` holds the largest panel */      \
    F(i64, child_entries) F(i64 *, child_places) F(double *, child_equivalents)              \
    F(i64, parent_entries) F(i32 *, parent_places) F(double *, parent_equivalents)           \
    F(i64, stored) /* values kept per block; 0 if the solves use `work` itself */            \
    F(double *, store) F(i64 *, picks) /* the place in `work` of each */                     \
    F(i64 *, kept_starts) /* where each panel's values start in the store */                 \
    F(i64, strips) F(i32 *, strip_firsts) F(i64 *, strip_starts) F(i32 *, strip_rows)        \
    F(i64, streams) /* the store is too large for the caches */                              \
    F(i64, keeps_border) /* 0: the port rows of L are dropped, and solves go through twice */

/* A run of a flat vector: `groups` times `length` elements of one section and one batch. */
#define SEGMENTS(F)                                                                          \
    F(i64, count) F(i64 *, starts) F(i64 *, groups) F(i64 *, lengths) F(i64 *, widths)       \
    F(i64 *, sections) F(i64 *, weight_starts) F(double *, weights)

/* The vectors and the numbers of one pass of the interior-point method. */
#define PASS(F)                                                                              \
    F(double *, u) F(double *, v) F(double *, q) F(double *, r) F(double *, diagonal)        \
    F(double *, du) F(double *, dv) F(double *, cu) F(double *, cv)                          \
    F(double, primal_step) F(double, dual_step) F(double, target)                            \
    F(double, primal_floor) F(double, dual_floor) F(double, typical) /* regularisation */    \
    F(double, low) F(double, high) /* the range for the products */                          \
    F(i64, streams) /* the vectors are too large for the caches */

#endif
