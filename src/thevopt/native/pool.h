/* A list of integers that grows. */
#ifndef THEVOPT_POOL_H
#define THEVOPT_POOL_H

#include <stdlib.h>
#include <string.h>

#include "records.h"

typedef struct {
    i32 *data;
    i64 size, capacity;
} Pool;

/* Make room for `more` items, which may move the data. Return 0 if memory ran out. */
static inline int reserve(Pool *pool, i64 more)
{
    if (pool->size + more <= pool->capacity) return 1;
    const i64 capacity = (pool->size + more) * 3 / 2 + 64;
    i32 *data = realloc(pool->data, capacity * sizeof(i32));
    if (!data) return 0;
    pool->data = data;
    pool->capacity = capacity;
    return 1;
}

#endif
