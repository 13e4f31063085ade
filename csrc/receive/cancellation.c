/* When the canceller learns, and from what. */
#include "demodulator.h"

void dfbe_read_window(dfbe_demodulator *d, const dfbe_source *source, int rows)
{
    dfbe_estimator *e = &d->estimator;
    const dfbe_source earlier = dfbe_source_from(*source, -PAST_ROWS);
    for (int i = 0; i < e->config.branches; i++)
        dfbe_source_read(&earlier, e->row_kernels, i, e->model.unit[i], PAST_ROWS + rows,
                         planes_from(e->branch[i].received, -PAST_ROWS));
}

void dfbe_settle_canceller(dfbe_demodulator *d, int count, bool lost)
{
    (void)d, (void)count, (void)lost;
}
