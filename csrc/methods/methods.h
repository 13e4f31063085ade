/* The detectors: one file and one row each. */
#include "aml.h"
#include "beam.h"

static const dfbe_method methods[] = {
    {"beam", beam_prepare, beam_run},
    {"aml", aml_prepare, aml_run},
    {NULL, NULL, NULL},
};
