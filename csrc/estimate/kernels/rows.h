/* The estimator's per-sample loops. See ../kernels.h. */
#pragma once

#include "detector_rows.h"
#include "filters.h"
#include "residual.h"
#include "soft_symbols.h"

#define ROW_KERNELS                                                                                \
    {split_samples,   derotate,      convolve,    weigh_rows, subtract,     add_response,          \
     response_energy, correlate,     sum_weights, soften,     join_samples, write_taps,            \
     leave_one_out,   inner_product, combine,     next_above}
