# The binding to csrc/receive/burst.h, csrc/sync/colour.h and csrc/sync/excision.h, included by
# _core.pyx.

from libc.stdint cimport int64_t


cdef extern from "../receive/burst.h" nogil:
    enum:
        BURST_MOST_TAPS

    ctypedef struct dfbe_frame_plan:
        _c.dfbe_config config
        int sps, slack, count
        double max_cfo, doppler
        const float *known
        const float *scrambler
        const int32_t *data_before

    ctypedef struct dfbe_burst:
        int32_t *indices
        float *soft
        float *llr
        int64_t start, taps_start
        int length
        double noise, snr, cfo
        bint locked

    ctypedef struct dfbe_burst_receiver:
        pass

    _c.dfbe_status dfbe_burst_receiver_create(const dfbe_frame_plan *, dfbe_burst_receiver **,
                                              _c.dfbe_error *)
    void dfbe_burst_receiver_destroy(dfbe_burst_receiver *)
    _c.dfbe_status dfbe_receive_burst(dfbe_burst_receiver *, const void *, _c.dfbe_precision,
                                      int64_t, int64_t, int64_t, dfbe_burst *, _c.dfbe_error *)
    void dfbe_burst_taps(const dfbe_burst_receiver *, const dfbe_burst *, float *)


cdef extern from "../sync/colour.h" nogil:
    enum:
        C_COLOUR_ORDER "COLOUR_ORDER"

    ctypedef struct dfbe_colour_samples:
        const float *values
        int antennas, candidates
        const int32_t *past
        const int32_t *counts
        int groups, rows

    void dfbe_measure_colour(const dfbe_colour_samples *, int, double *, double *)


cdef extern from "../sync/excision.h" nogil:
    ctypedef struct cplx:
        pass

    ctypedef struct dfbe_excerpt:
        const cplx *values
        int count, sps

    bint dfbe_is_disturbed(dfbe_excerpt)
    bint dfbe_find_disturbance(dfbe_excerpt, bint, cplx *)


COLOUR_ORDER = C_COLOUR_ORDER
MAX_BURST_TAPS = BURST_MOST_TAPS
cdef object int32 = numpy.dtype("i4"), float32 = numpy.dtype("f4"), complex64 = numpy.dtype("c8")


cdef class BurstPlan:
    """The arrays are those of dfbe_frame_plan, and are used in place.

    It lends out one C receiver, and makes another for a thread that finds that one taken.
    """

    cdef dfbe_frame_plan c
    cdef dfbe_burst_receiver *spare
    cdef Config config
    cdef Views arrays
    cdef size_t data_count

    def __cinit__(self, Config config not None, int sps, double max_cfo, double doppler, int slack,
                  known, scrambler, data_before, size_t data_count):
        cdef dfbe_frame_plan *c = &self.c
        self.config, self.data_count = config, data_count
        c.config = config.c
        c.sps, c.max_cfo, c.doppler, c.slack, c.count = sps, max_cfo, doppler, slack, len(known)
        c.known = <const float *>borrow(&self.arrays, known, 8 * <size_t>c.count)
        c.scrambler = <const float *>borrow(&self.arrays, scrambler, 8 * <size_t>c.count)
        c.data_before = <const int32_t *>borrow(&self.arrays, data_before, 4 * <size_t>c.count)
        self.spare = self.take_receiver()

    def __dealloc__(self):
        dfbe_burst_receiver_destroy(self.spare)
        give_back(&self.arrays)

    cdef dfbe_burst_receiver *take_receiver(self) except NULL:
        cdef dfbe_burst_receiver *receiver = self.spare
        cdef _c.dfbe_error error
        self.spare = NULL
        if not receiver:
            check(dfbe_burst_receiver_create(&self.c, &receiver, &error), &error)
        return receiver

    def demodulate(self, samples, spans):
        """Returns the data's indices, estimates and LLRs, with a row for each first and last start
        in `spans`, and for each its taps, start, taps_start, noise, SNR, cfo and lock."""
        cdef Views views
        cdef dfbe_burst burst
        cdef int64_t count = len(samples), first, last
        cdef size_t size = self.data_count
        cdef size_t bits = (<object>self.c.config.point_count).bit_length() - 1
        cdef size_t item = 8 if samples.dtype == complex64 else 16
        cdef const void *values
        shape = len(spans), size
        outputs = (empty(shape, int32), empty(shape, complex64),
                   empty((len(spans), size * bits), float32))
        channels = []
        views.count = 0
        cdef dfbe_burst_receiver *receiver = self.take_receiver()
        try:
            values = borrow(&views, samples, item * count * self.c.config.branches)
            burst.indices = <int32_t *>hold(&views, outputs[0], PyBUF_WRITABLE).buf
            burst.soft = <float *>hold(&views, outputs[1], PyBUF_WRITABLE).buf
            burst.llr = <float *>hold(&views, outputs[2], PyBUF_WRITABLE).buf
            for first, last in spans:
                channels.append(self.run(receiver, values, _c.DFBE_FLOAT if item == 8 else _c.DFBE_DOUBLE,
                                         count, first, last, &burst))
                burst.indices += size
                burst.soft += 2 * size
                burst.llr += bits * size
        finally:
            give_back(&views)
            dfbe_burst_receiver_destroy(self.spare)
            self.spare = receiver
        return outputs, channels

    cdef tuple run(self, dfbe_burst_receiver *receiver, const void *samples,
                   _c.dfbe_precision precision, int64_t count, int64_t first, int64_t last,
                   dfbe_burst *burst):
        cdef Views views
        cdef _c.dfbe_error error
        cdef _c.dfbe_status status
        cdef int branches = self.c.sps * self.c.config.branches
        views.count = 0
        with nogil:
            status = dfbe_receive_burst(receiver, samples, precision, count, first, last, burst, &error)
        check(status, &error)
        rows = self.c.count + burst.length - 1
        if branches > 1:
            taps = empty((rows, branches, burst.length), complex64)
        else:
            taps = empty((rows, burst.length), complex64)
        cdef float *to = <float *>hold(&views, taps, PyBUF_WRITABLE).buf
        with nogil:
            dfbe_burst_taps(receiver, burst, to)
        give_back(&views)
        return taps, burst.start, burst.taps_start, burst.noise, burst.snr, burst.cfo, burst.locked


def measure_colour(values, past, counts):
    """Returns the two measures of csrc/sync/colour.h, for every candidate."""
    cdef Views views
    cdef dfbe_colour_samples c
    cdef double *to
    cdef int i
    _, c.antennas, c.candidates = values.shape
    c.groups, c.rows, _ = past.shape
    measures = empty((2, c.candidates))
    views.count = 0
    try:
        c.values = <const float *>borrow(&views, values, 8 * values.size)
        c.past = <const int32_t *>borrow(&views, past, 4 * past.size)
        c.counts = <const int32_t *>borrow(&views, counts, 4 * c.groups)
        to = <double *>hold(&views, measures, PyBUF_WRITABLE).buf
        with nogil:
            for i in range(c.candidates):
                dfbe_measure_colour(&c, i, to + i, to + c.candidates + i)
    finally:
        give_back(&views)
    return measures


def find_disturbance(samples, int sps, bint keeps_clicks):
    """Returns what csrc/sync/excision.h would take out of one antenna's samples, or None."""
    cdef Views views
    cdef dfbe_excerpt c
    cdef cplx *to
    cdef bint disturbed, allocated
    c.count, c.sps = len(samples), sps
    views.count = 0
    try:
        c.values = <const cplx *>borrow(&views, samples, 16 * <size_t>c.count)
        with nogil:
            disturbed = dfbe_is_disturbed(c)
        if not disturbed:
            return None
        disturbance = empty(c.count, "c16")
        to = <cplx *>hold(&views, disturbance, PyBUF_WRITABLE).buf
        with nogil:
            allocated = dfbe_find_disturbance(c, keeps_clicks, to)
    finally:
        give_back(&views)
    if not allocated:
        raise MemoryError("no memory to search for interference")
    return disturbance
