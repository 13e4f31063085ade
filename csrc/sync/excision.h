/* For the search: finds DC, tones, coloured noise and clicks in samples of which nothing is known.
 * This interface is private to the Python package. */
#ifndef DFBE_EXCISION_H
#define DFBE_EXCISION_H

#include <stdbool.h>

#include "../math/complex.h"

/* One antenna's finite samples, at any scale. */
typedef struct dfbe_excerpt {
    const cplx *values;
    int count, sps;
} dfbe_excerpt;

/* A quick test of whether there is anything to take out. */
bool dfbe_is_disturbed(dfbe_excerpt samples);

/* Writes what is to be subtracted from each sample. At a click that is the whole sample, unless
 * clicks are to be kept. Returns false if there is no memory. */
bool dfbe_find_disturbance(dfbe_excerpt samples, bool keeps_clicks, cplx *disturbance);

#endif
