# The parts of csrc/include/dfbe.h that the binding uses.
from libc.stdint cimport int32_t, uint8_t


cdef extern from "dfbe.h" nogil:
    enum:
        DFBE_MAX_CHANNEL_LENGTH, DFBE_MAX_WINDOW, DFBE_MAX_SURVIVORS, DFBE_MAX_BRANCHES
        DFBE_TAPS, DFBE_NOISE_VAR, DFBE_KNOWN

    const double DFBE_MAX_DOPPLER

    ctypedef enum dfbe_status:
        DFBE_OK, DFBE_ERROR_ARGUMENT, DFBE_ERROR_VALUE, DFBE_ERROR_MEMORY

    ctypedef enum dfbe_precision:
        DFBE_FLOAT, DFBE_DOUBLE

    ctypedef struct dfbe_error:
        char message[256]

    ctypedef struct dfbe_config:
        size_t size
        const double *points
        int point_count, channel_length
        const char *method
        int window, survivors, branches
        dfbe_precision precision
        const void *training
        size_t training_count
        const void *pilots
        size_t pilot_count
        double doppler, sps

    ctypedef struct dfbe_input:
        size_t size, count
        const void *samples
        const void *taps
        const void *noise_var
        const void *known
        unsigned per_sample, per_frame
        const void *priors

    ctypedef struct dfbe_output:
        size_t size, capacity
        void *symbols
        int32_t *indices
        uint8_t *bits
        void *soft
        void *sinr
        void *llr

    ctypedef struct dfbe_estimates:
        size_t size
        int locked
        double snr_db, cfo, clock_ppm

    ctypedef struct dfbe_stream:
        pass

    const char *dfbe_method_name(int)
    const char *dfbe_isa_name(int)
    dfbe_status dfbe_default_isa(const char **, dfbe_error *)

    dfbe_status dfbe_stream_create(const dfbe_config *, dfbe_stream **, dfbe_error *)
    void dfbe_stream_destroy(dfbe_stream *)
    size_t dfbe_stream_latency(const dfbe_stream *)
    size_t dfbe_stream_written(const dfbe_stream *)
    size_t dfbe_stream_process_count(const dfbe_stream *, size_t)
    dfbe_status dfbe_stream_process(dfbe_stream *, const dfbe_input *, const dfbe_output *,
                                    dfbe_error *)
    size_t dfbe_stream_flush_count(const dfbe_stream *, int)
    dfbe_status dfbe_stream_flush(dfbe_stream *, int, const dfbe_output *, dfbe_error *)
    const void *dfbe_stream_taps(const dfbe_stream *)
    const void *dfbe_stream_noise_var(const dfbe_stream *)
    int dfbe_stream_channel_length(const dfbe_stream *)
    dfbe_status dfbe_stream_estimates(const dfbe_stream *, dfbe_estimates *, dfbe_error *)
    size_t dfbe_stream_save(const dfbe_stream *, void *, size_t)
    dfbe_status dfbe_stream_load(dfbe_stream *, const void *, size_t, dfbe_error *)


cdef extern from "../detect/frames.h" nogil:
    ctypedef struct dfbe_split:
        size_t threads
        size_t (*draw)(void *) noexcept nogil
        void *context

    dfbe_status dfbe_equalize_split(const dfbe_config *, const dfbe_input *, size_t, int,
                                    const dfbe_split *, const dfbe_output *, dfbe_error *)


cdef extern from "../fresh.h" nogil:
    dfbe_status dfbe_stream_process_fresh(dfbe_stream *, const dfbe_input *, const dfbe_output *,
                                          dfbe_error *)
