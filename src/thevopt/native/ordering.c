/* Approximate minimum degree and minimum fill orderings on a quotient graph.
 *
 * The method is that of Amestoy, Davis and Duff, with two additions that a block needs. Its ports
 * count in every degree but are never eliminated, so the order also keeps the border sparse. And
 * a node can wait until a neighbour has gone, which keeps a constraint's zero off the diagonal.
 */

#include <math.h>

#include "pool.h"

enum { READY, WAITING, PORT, GONE };
enum { BY_DEGREE, BY_FILL, BY_MEAN_FILL };

typedef struct {
    i64 nodes, rule, remaining, lowest, ordered, clock;
    const i64 *starts;
    Pool members; /* of the elements, which are the cliques that eliminations leave */
    i64 *member_starts, *outside;
    /* A node's list in `adjacent` holds its elements first, then its remaining neighbours. */
    i32 *adjacent, *length, *elements;
    i32 *state, *weight, *degree, *follower, *last_follower;
    i32 *member_count, *element_weight; /* no members: the element was absorbed */
    i32 *bucket, *head, *next, *previous;
    i32 *in_pivot, *hash, *hash_head, *hash_next;
    i32 *order;
    i64 *seen;
} Graph;

static void enqueue(Graph *g, i32 i, i64 clique)
{
    const double degree = g->degree[i];
    double score = degree;
    if (g->rule != BY_DEGREE) {
        const double fill = fmax(degree * degree - (double)clique * clique, 0.0);
        score = 2.0 * sqrt(g->rule == BY_MEAN_FILL ? fill / g->weight[i] : fill);
    }
    const i32 b = g->bucket[i] = (i32)fmin(score, 2.0 * g->nodes - 1.0);
    g->previous[i] = -1;
    g->next[i] = g->head[b];
    if (g->head[b] >= 0) g->previous[g->head[b]] = i;
    g->head[b] = i;
    if (b < g->lowest) g->lowest = b;
}

static void dequeue(Graph *g, i32 i)
{
    if (g->next[i] >= 0) g->previous[g->next[i]] = g->previous[i];
    if (g->previous[i] >= 0)
        g->next[g->previous[i]] = g->next[i];
    else
        g->head[g->bucket[i]] = g->next[i];
}

/* Put a node, and those merged into it, next in the order. */
static void emit(Graph *g, i32 i)
{
    for (i32 k = i; k >= 0; k = g->follower[k]) g->order[g->ordered++] = k;
    g->remaining -= g->weight[i];
    g->state[i] = GONE;
}

static void admit(Graph *g, i32 pivot, i32 i)
{
    if (g->state[i] == GONE || g->in_pivot[i] == pivot) return;
    g->in_pivot[i] = pivot;
    g->members.data[g->members.size++] = i;
    if (g->state[i] == READY) dequeue(g, i);
    if (g->state[i] == WAITING) g->state[i] = READY;
}

/* Make the pivot an element that holds all its neighbours and absorbs its old elements. */
static void form_element(Graph *g, i32 pivot)
{
    const i32 *list = g->adjacent + g->starts[pivot];
    g->member_starts[pivot] = g->members.size;
    for (i32 k = 0; k < g->elements[pivot]; k++) {
        const i32 e = list[k];
        for (i32 m = 0; m < g->member_count[e]; m++)
            admit(g, pivot, g->members.data[g->member_starts[e] + m]);
        g->member_count[e] = 0;
    }
    for (i32 k = g->elements[pivot]; k < g->length[pivot]; k++) admit(g, pivot, list[k]);
    g->member_count[pivot] = (i32)(g->members.size - g->member_starts[pivot]);
}

/* Leave in `outside[e] - clock` the weight that each nearby element has outside the pivot's. */
static void measure_elements(Graph *g, const i32 *members, i32 count)
{
    g->clock += g->nodes + 1;
    for (i32 m = 0; m < count; m++) {
        const i32 i = members[m], *list = g->adjacent + g->starts[i];
        for (i32 k = 0; k < g->elements[i]; k++) {
            const i32 e = list[k];
            if (g->outside[e] < g->clock) g->outside[e] = g->clock + g->element_weight[e];
            g->outside[e] -= g->weight[i];
        }
    }
}

/* Drop what the new element covers from a member's list. Return the weight that is left. */
static i64 prune(Graph *g, i32 pivot, i32 i)
{
    i32 *list = g->adjacent + g->starts[i], kept = 0;
    i64 degree = 0, hash = 0;
    for (i32 k = 0; k < g->elements[i]; k++) {
        const i32 e = list[k];
        if (g->outside[e] == g->clock) g->member_count[e] = 0;
        if (!g->member_count[e]) continue;
        degree += g->outside[e] - g->clock;
        hash += list[kept++] = e;
    }
    const i32 elements = kept;
    for (i32 k = g->elements[i]; k < g->length[i]; k++) {
        const i32 j = list[k];
        if (g->state[j] == GONE || g->in_pivot[j] == pivot) continue;
        degree += g->weight[j];
        hash += list[kept++] = j;
    }
    /* The pivot or one of its elements has left the list, so there is room. */
    list[kept] = list[elements];
    list[elements] = pivot;
    g->elements[i] = elements + 1;
    g->length[i] = kept + 1;
    g->hash[i] = (i32)(hash % g->nodes);
    return degree;
}

static int same_lists(const Graph *g, i32 i, i32 j, i64 stamp)
{
    if (g->state[i] != g->state[j] || g->length[i] != g->length[j]) return 0;
    for (i32 k = 0; k < g->length[j]; k++)
        if (g->seen[g->adjacent[g->starts[j] + k]] != stamp) return 0;
    return 1;
}

/* Merge the members whose lists are equal: they will be eliminated together. */
static void merge_twins(Graph *g, const i32 *members, i32 count)
{
    for (i32 m = 0; m < count; m++) {
        const i32 hash = g->hash[members[m]];
        for (i32 i = g->hash_head[hash]; i >= 0 && g->hash_next[i] >= 0; i = g->hash_next[i]) {
            if (g->state[i] == GONE) continue;
            const i64 stamp = g->clock + i;
            for (i32 k = 0; k < g->length[i]; k++) g->seen[g->adjacent[g->starts[i] + k]] = stamp;
            for (i32 j = g->hash_next[i]; j >= 0; j = g->hash_next[j]) {
                if (!same_lists(g, i, j, stamp)) continue;
                g->weight[i] += g->weight[j];
                g->state[j] = GONE;
                g->follower[g->last_follower[i]] = j;
                g->last_follower[i] = g->last_follower[j];
            }
        }
        g->hash_head[hash] = -1;
    }
}

static void eliminate(Graph *g, i32 pivot)
{
    dequeue(g, pivot);
    emit(g, pivot);
    form_element(g, pivot);
    i32 *members = g->members.data + g->member_starts[pivot], count = g->member_count[pivot];
    measure_elements(g, members, count);
    i64 weight = 0;
    for (i32 m = 0; m < count; m++) {
        const i32 i = members[m];
        const i64 degree = prune(g, pivot, i);
        if (degree == 0 && g->state[i] == READY) {
            emit(g, i);
            continue;
        }
        weight += g->weight[i];
        if (degree < g->degree[i]) g->degree[i] = (i32)degree;
        g->hash_next[i] = g->hash_head[g->hash[i]];
        g->hash_head[g->hash[i]] = i;
    }
    merge_twins(g, members, count);
    i32 kept = 0;
    for (i32 m = 0; m < count; m++) {
        const i32 i = members[m];
        if (g->state[i] == GONE) continue;
        members[kept++] = i;
        const i64 bound = g->degree[i] + weight;
        g->degree[i] = (i32)((bound < g->remaining ? bound : g->remaining) - g->weight[i]);
        if (g->state[i] == READY) enqueue(g, i, weight - g->weight[i]);
    }
    g->member_count[pivot] = kept;
    g->members.size = g->member_starts[pivot] + kept;
    g->element_weight[pivot] = (i32)weight;
}

static int run(Graph *g, i64 own, const i32 *waits)
{
    /* Nearly full rows would make every step slow, and they belong last anyway. */
    const double dense = fmax(100.0, 10.0 * sqrt((double)g->nodes));
    i64 end = own;
    for (i32 i = 0; i < g->nodes; i++) {
        g->length[i] = g->degree[i] = (i32)(g->starts[i + 1] - g->starts[i]);
        g->weight[i] = 1;
        g->last_follower[i] = i;
        g->follower[i] = g->in_pivot[i] = g->hash_head[i] = -1;
        g->head[2 * i] = g->head[2 * i + 1] = -1;
        g->state[i] = g->length[i] > dense ? GONE : i >= own ? PORT : waits[i] ? WAITING : READY;
        if (g->state[i] != GONE) g->remaining++;
    }
    for (i32 i = (i32)own - 1; i >= 0; i--) {
        if (g->state[i] == GONE) g->order[--end] = i;
        if (g->state[i] == READY) enqueue(g, i, 0);
    }
    for (i32 released = 0; g->ordered < end;) {
        while (g->lowest < 2 * g->nodes && g->head[g->lowest] < 0) g->lowest++;
        if (g->lowest == 2 * g->nodes) {
            for (; released < own; released++)
                if (g->state[released] == WAITING) {
                    g->state[released] = READY;
                    enqueue(g, released, 0);
                }
        }
        if (!reserve(&g->members, g->nodes)) return 0;
        eliminate(g, g->head[g->lowest]);
    }
    return 1;
}

/* Order the first `own` of a graph's nodes; the others are ports. Return 0 if memory ran out. */
EXPORT i64 order_greedily(i64 nodes, i64 own, const i64 *starts, const i32 *adjacent,
                          const i32 *waits, i64 rule, i32 *order)
{
    Graph g = {.nodes = nodes, .rule = rule, .starts = starts, .order = order};
    i32 **arrays[] = {&g.length, &g.elements, &g.state, &g.weight, &g.degree, &g.follower,
                      &g.last_follower, &g.member_count, &g.element_weight, &g.bucket, &g.next,
                      &g.previous, &g.in_pivot, &g.hash, &g.hash_head, &g.hash_next};
    const i64 count = sizeof arrays / sizeof *arrays;
    i32 *narrow = calloc((count + 2) * nodes + starts[nodes] + 1, sizeof(i32));
    i64 *wide = calloc(3 * nodes + 1, sizeof(i64));
    int done = 0;
    if (narrow && wide) {
        for (i64 k = 0; k < count; k++) *arrays[k] = narrow + k * nodes;
        g.head = narrow + count * nodes;
        g.adjacent = memcpy(g.head + 2 * nodes, adjacent, starts[nodes] * sizeof(i32));
        g.member_starts = wide;
        g.outside = wide + nodes;
        g.seen = wide + 2 * nodes;
        done = run(&g, own, waits);
    }
    free(narrow);
    free(wide);
    free(g.members.data);
    return done;
}
