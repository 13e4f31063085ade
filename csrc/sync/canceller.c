#include "canceller.h"
void dfbe_canceller_init(dfbe_canceller *c, dfbe_estimator *e, int antennas)
{
    *c = (dfbe_canceller){e->config.branches, antennas};
}
void dfbe_canceller_reset(dfbe_canceller *c) { (void)c; }
void dfbe_canceller_advance(dfbe_canceller *c, double time) { (void)c, (void)time; }
void dfbe_canceller_archive(dfbe_canceller *c, dfbe_archive *archive) { (void)c, (void)archive; }
