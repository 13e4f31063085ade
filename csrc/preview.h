/* Fetches the input that comes next into the cache, a few lines at a time between the arithmetic.
 * Past the end of a block it guesses that the input goes on in memory; a wrong guess does no harm.
 */
#ifndef DFBE_PREVIEW_H
#define DFBE_PREVIEW_H

#include <stddef.h>

#include "platform.h"

enum { CACHE_LINE = 64, PREVIEWED_ARRAYS = 2 };

typedef struct dfbe_preview {
    uintptr_t next, end; /* what is being fetched */
    int waiting;         /* how many arrays are still to start */
    struct dfbe_span {
        uintptr_t start, end;
        size_t step; /* bytes in a row */
    } array[PREVIEWED_ARRAYS];
} dfbe_preview;

/* The preview of an array will begin at row `first`. */
static inline void dfbe_preview_start(dfbe_preview *preview, int array, const void *data,
                                      size_t step, size_t first)
{
    preview->array[array] = (struct dfbe_span){0, (uintptr_t)data + first * step, step};
}

/* Moves on to the next `rows` rows of each array. */
static inline void dfbe_preview_advance(dfbe_preview *preview, size_t rows)
{
    for (struct dfbe_span *span = preview->array; span < preview->array + PREVIEWED_ARRAYS;
         span++) {
        span->start = span->end;
        span->end += rows * span->step;
    }
    preview->next = preview->end = 0;
    preview->waiting = PREVIEWED_ARRAYS;
}

INLINE void prefetch_lines(dfbe_preview *preview, int lines)
{
    const uintptr_t address = preview->next;
    if (address < preview->end) {
        for (int line = 0; line < lines; line++)
            PREFETCH(address + (uintptr_t)line * CACHE_LINE);
        preview->next = address + (uintptr_t)lines * CACHE_LINE;
    } else if (RARELY(preview->waiting)) {
        const struct dfbe_span *span = &preview->array[--preview->waiting];
        preview->next = span->start;
        preview->end = span->end;
    }
}

#endif
