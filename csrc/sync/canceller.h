/* Takes off the samples what a radio adds to them: DC, tones and the image of I/Q errors. */
#ifndef DFBE_CANCELLER_H
#define DFBE_CANCELLER_H

#include "source.h"

typedef struct dfbe_canceller {
    int branches, antennas;
} dfbe_canceller;

/* Takes its memory from the estimator's. Its branches are sampling phases of so many antennas. */
void dfbe_canceller_init(dfbe_canceller *c, dfbe_estimator *e, int antennas);
void dfbe_canceller_reset(dfbe_canceller *c);
/* Moves its time 0 on by so many symbols of the nominal clock. */
void dfbe_canceller_advance(dfbe_canceller *c, double time);
void dfbe_canceller_archive(dfbe_canceller *c, dfbe_archive *archive);

#endif
