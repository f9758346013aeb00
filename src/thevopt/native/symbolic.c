/* The structure of an LDL' factorisation that stops at the ports. factor/symbolic.py drives it. */

#include "pool.h"

/* Build a graph's adjacency lists from edges in any order, without loops or repeats.
 * `starts` and `mark` come zeroed; `adjacent` has room for both ends of every edge. */
EXPORT void build_graph(i64 nodes, i64 edges, const i32 *from, const i32 *to, i64 *starts,
                        i32 *adjacent, i32 *mark)
{
    for (i64 e = 0; e < edges; e++)
        if (from[e] != to[e]) starts[from[e]]++, starts[to[e]]++;
    for (i64 i = 0; i < nodes; i++) starts[i + 1] += starts[i];
    for (i64 e = edges - 1; e >= 0; e--)
        if (from[e] != to[e]) {
            adjacent[--starts[from[e]]] = to[e];
            adjacent[--starts[to[e]]] = from[e];
        }
    i64 kept = 0;
    for (i64 i = 0, k = 0; i < nodes; i++) {
        starts[i] = kept;
        for (const i64 end = starts[i + 1]; k < end; k++)
            if (mark[adjacent[k]] != i + 1) {
                mark[adjacent[k]] = (i32)i + 1;
                adjacent[kept++] = adjacent[k];
            }
    }
    starts[nodes] = kept;
}

/* Rearrange `order` so that every subtree of its elimination tree is consecutive.
 * `scratch` has 5 own entries. */
EXPORT void postorder(i64 own, const i64 *starts, const i32 *adjacent, i32 *order, i32 *scratch)
{
    i32 *rank = scratch, *parent = rank + own, *ancestor = parent + own, *size = ancestor + own;
    i32 *given = memcpy(size + own, order, own * sizeof(i32));
    for (i32 j = 0; j < own; j++) rank[given[j]] = j;
    for (i32 j = 0; j < own; j++) {
        parent[j] = ancestor[j] = -1;
        size[j] = 1;
        for (i64 k = starts[given[j]]; k < starts[given[j] + 1]; k++) {
            if (adjacent[k] >= own) continue;
            for (i32 i = rank[adjacent[k]], above; i >= 0 && i < j; i = above) {
                above = ancestor[i];
                ancestor[i] = j;
                if (above < 0) parent[i] = j, size[j] += size[i];
            }
        }
    }
    /* Each subtree takes the last free places of its parent's. */
    i32 *free_end = ancestor, roots_end = (i32)own;
    for (i32 j = (i32)own - 1; j >= 0; j--) {
        i32 *end = parent[j] < 0 ? &roots_end : &free_end[parent[j]];
        free_end[j] = *end - 1;
        order[*end - 1] = given[j];
        *end -= size[j];
    }
}

static int ascending(const void *a, const void *b) { return *(const i32 *)a - *(const i32 *)b; }

static void sort(i32 *items, i64 count)
{
    if (count > 48) {
        qsort(items, count, sizeof(i32), ascending);
        return;
    }
    for (i64 i = 1; i < count; i++) {
        const i32 item = items[i];
        i64 k = i;
        for (; k > 0 && items[k - 1] > item; k--) items[k] = items[k - 1];
        items[k] = item;
    }
}

/* Find the supernodes: runs of columns of L with one structure. `rank` inverts `order` and leaves
 * the ports in place. Each supernode's rows, its own columns first, go to `rows`, which the caller
 * releases. `scratch` has nodes + 2 own entries. Return their count, or -1 if memory ran out. */
EXPORT i64 find_supernodes(i64 nodes, i64 own, const i64 *starts, const i32 *adjacent,
                           const i32 *order, const i32 *rank, i32 *firsts, i64 *row_starts,
                           Pool *rows, i32 *scratch)
{
    i32 *mark = scratch, *child = mark + nodes, *sibling = child + own;
    memset(scratch, -1, (nodes + 2 * own) * sizeof(i32));
    i32 s = -1;
    for (i32 j = 0; j <= own; j++) {
        /* Column j joins the open supernode if it brings no row that this lacks. */
        int joins = j < own && s >= 0 && mark[j] == s;
        if (joins) {
            for (i64 k = starts[order[j]]; joins && k < starts[order[j] + 1]; k++)
                joins = rank[adjacent[k]] < j || mark[rank[adjacent[k]]] == s;
            for (i32 c = child[j]; joins && c >= 0; c = sibling[c])
                for (i64 k = row_starts[c + 1] - 1; joins && rows->data[k] > j; k--)
                    joins = mark[rows->data[k]] == s;
        }
        if (joins) continue;
        row_starts[s + 1] = rows->size;
        firsts[s + 1] = j;
        if (s >= 0 && row_starts[s] + j - firsts[s] < rows->size) {
            const i32 parent = rows->data[row_starts[s] + j - firsts[s]];
            if (parent < own) sibling[s] = child[parent], child[parent] = s;
        }
        s++;
        if (j == own) break;
        if (!reserve(rows, nodes - j)) return -1;
        i32 *list = rows->data + rows->size, count = 0;
        list[count++] = j;
        for (i64 k = starts[order[j]]; k < starts[order[j] + 1]; k++) {
            const i32 i = rank[adjacent[k]];
            if (i > j) mark[list[count++] = i] = s;
        }
        for (i32 c = child[j]; c >= 0; c = sibling[c])
            for (i64 k = row_starts[c + 1] - 1; rows->data[k] > j; k--)
                if (mark[rows->data[k]] != s) mark[list[count++] = rows->data[k]] = s;
        sort(list, count);
        rows->size += count;
    }
    return s;
}

EXPORT void release(Pool *pool) { free(pool->data); }

/* Flag the supernodes that start a merged one. A supernode joins its parent, if that comes next,
 * while the zeros that this adds cost less than the separate update would. */
EXPORT void amalgamate(i64 count, const i32 *firsts, const i64 *row_starts, const i32 *rows,
                       double update_cost, i32 *opens)
{
    double width = 0.0, waste = 0.0;
    for (i64 s = 0; s < count; s++) {
        const i64 own = firsts[s + 1] - firsts[s];
        const double height = (double)(row_starts[s + 1] - row_starts[s]);
        opens[s] = 1;
        if (s > 0) {
            const i64 below = row_starts[s - 1] + firsts[s] - firsts[s - 1];
            const double before = (double)(row_starts[s] - below);
            const double added = width * (height * height - before * before);
            if (before > 0 && rows[below] == firsts[s] &&
                waste + added <= update_cost * (before * before + 16.0)) {
                opens[s] = 0;
                waste += added;
            }
        }
        if (opens[s]) width = waste = 0.0;
        width += own;
    }
}

#define PANEL_ARGUMENTS                                                                  \
    i64 panels, const i32 *firsts, const i64 *row_starts, const i32 *heights,            \
        const i32 *rows, const i32 *panel_of

/* Where a row starts in panel t, or in the packed port block if t is `panels`. */
INLINE i64 row_place(PANEL_ARGUMENTS, i64 t, i32 row)
{
    if (t == panels) return (i64)(row - firsts[t]) * (row - firsts[t] + 1) / 2;
    const i32 *list = rows + row_starts[t];
    i64 low = 0;
    for (i64 span = heights[t]; span > 1; span -= span / 2)
        low += list[low + span / 2] <= row ? span / 2 : 0;
    return low * (firsts[t + 1] - firsts[t]);
}

/* Find entries of the lower triangle in the work array. A simple pivot is at its own index. */
EXPORT void locate(PANEL_ARGUMENTS, const i64 *offsets, i64 count, const i32 *these,
                   const i32 *those, i64 *places)
{
    for (i64 e = 0; e < count; e++) {
        const i32 row = these[e] > those[e] ? these[e] : those[e];
        const i32 column = these[e] > those[e] ? those[e] : these[e];
        if (column < firsts[0]) {
            places[e] = column;
            continue;
        }
        const i64 t = column < firsts[panels] ? panel_of[column] : panels;
        places[e] = offsets[t] + column - firsts[t] +
                    row_place(panels, firsts, row_starts, heights, rows, panel_of, t, row);
    }
}

/* List, for each panel and each later one that it updates: that one, how many of its columns,
 * and where the rows are in it. Return the length of the list; with null `updates`, only count. */
EXPORT i64 plan_updates(PANEL_ARGUMENTS, i32 *updates)
{
    i64 count = 0;
    for (i64 s = 0; s < panels; s++) {
        const i32 *list = rows + row_starts[s];
        for (i64 j = firsts[s + 1] - firsts[s], end; j < heights[s]; j = end) {
            const i64 t = list[j] < firsts[panels] ? panel_of[list[j]] : panels;
            for (end = j; end < heights[s] && list[end] < firsts[t + 1];) end++;
            if (updates) {
                i32 *next = updates + count;
                *next++ = (i32)t;
                *next++ = (i32)(end - j);
                for (i64 i = j; i < heights[s]; i++)
                    *next++ = (i32)row_place(panels, firsts, row_starts, heights, rows, panel_of,
                                             t, list[i]);
            }
            count += 2 + heights[s] - j;
        }
    }
    return count;
}
