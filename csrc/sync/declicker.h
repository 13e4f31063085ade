/* Mends short clicks in oversampled samples, before a resampler spreads each over several symbols.
 * The signal fills only part of the band, so the samples around a click say what it replaced
 * (Papoulis, IEEE Trans. Circuits Syst. 22, 1975). Longer clicks are left to become erasures. */
#ifndef DFBE_DECLICKER_H
#define DFBE_DECLICKER_H

#include "../include/dfbe.h"

/* `samples` is complex [count][antennas]. Those within four symbols of either end stay as they are.
 */
void dfbe_mend_clicks(void *samples, dfbe_precision precision, int count, int antennas, double sps);

#endif
