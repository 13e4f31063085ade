/* The detectors: one file and one row each. */
#include "aml.h"
#include "bad.h"
#include "beam.h"
#include "dfe.h"
#include "linear.h"
#include "mlse.h"

static const dfbe_method methods[] = {
    {"beam", beam_prepare, beam_run},
    {"aml", aml_prepare, aml_run},
    {"dfe", dfe_prepare, mmse_dfe_run},
    {"zf-dfe", dfe_prepare, zf_dfe_run},
    {"lmmse", linear_prepare, lmmse_run},
    {"zf", linear_prepare, zf_run},
    {"bad", bad_prepare, bad_run},
    {"mlse", mlse_prepare, mlse_run},
    {NULL, NULL, NULL},
};
