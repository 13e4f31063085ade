# The binding to csrc/sync/resampler.h, included by _core.pyx.

from libc.limits cimport INT_MAX
from libc.stdint cimport int64_t
from libc.string cimport memcpy


cdef extern from "../sync/resampler.h" nogil:
    enum:
        C_TAP_BLOCK "TAP_BLOCK"

    ctypedef struct dfbe_arena:
        pass

    ctypedef struct dfbe_polyphase:
        int taps, phases
        const float *weights

    ctypedef struct dfbe_signal:
        const void *values
        _c.dfbe_precision precision
        int64_t count
        int step

    ctypedef struct dfbe_grid:
        int64_t origin
        double offset, spacing

    ctypedef struct dfbe_resampler:
        dfbe_polyphase filter

    void dfbe_arena_free(dfbe_arena *)
    _c.dfbe_status dfbe_resampler_init(dfbe_resampler *, const char *, _c.dfbe_error *)
    void dfbe_design_lowpass(dfbe_resampler *, dfbe_arena *, double, double, double, int)
    void dfbe_resample(const dfbe_resampler *, const dfbe_signal *, dfbe_grid, int, void *)


TAP_BLOCK = C_TAP_BLOCK


def design_lowpass(double cutoff, double reach, double taper, int phases):
    """The weights that dfbe_design_lowpass gives, for a `Polyphase`."""
    cdef dfbe_resampler designed
    cdef dfbe_arena memory
    cdef Views views
    cdef size_t size
    if not (0 < cutoff <= 1 and 1 <= reach <= 1 << 24 and 0 <= taper <= 40
            and 0 < phases < INT_MAX):
        raise ValueError("the lowpass filter's cutoff, reach, taper or phases are out of range")
    memset(&memory, 0, sizeof(memory))
    views.count = 0
    try:
        with nogil:
            dfbe_design_lowpass(&designed, &memory, cutoff, reach, taper, phases)
        if not designed.filter.weights:
            raise MemoryError("no memory for a filter")
        weights = empty((phases + 1, designed.filter.taps), "f4")
        size = weights.nbytes
        memcpy(borrow(&views, weights, size, PyBUF_WRITABLE), designed.filter.weights, size)
        return weights
    finally:
        give_back(&views)
        dfbe_arena_free(&memory)


cdef class Polyphase:
    """A copy of the `weights` of a dfbe_polyphase, which never changes, so threads may share it."""

    cdef dfbe_resampler c
    cdef bytes table

    def __cinit__(self, weights):
        cdef _c.dfbe_error error
        rows, taps = weights.shape
        if rows < 2 or not taps or taps % C_TAP_BLOCK:
            raise ValueError(f"weights need 2 rows or more, and a multiple of {C_TAP_BLOCK} taps")
        check(dfbe_resampler_init(&self.c, NULL, &error), &error)
        self.table = weights.astype("f4").tobytes()
        self.c.filter.taps, self.c.filter.phases = taps, rows - 1
        self.c.filter.weights = <const float *>PyBytes_AsString(self.table)

    @property
    def taps(self):
        return self.c.filter.taps

    def __reduce__(self):
        return Polyphase, (numpy.frombuffer(self.table, "f4").reshape(-1, self.c.filter.taps),)

    def resample(self, samples, double offset, double spacing, int count):
        """Filters each row of complex `samples`, which may be strided, and returns a row of its
        values at offset + k spacing, for k below `count`."""
        cdef Views views
        cdef Py_buffer *given
        cdef dfbe_signal signal
        cdef dfbe_grid grid
        cdef char *to
        cdef Py_ssize_t row, item = samples.itemsize
        if (samples.ndim != 2 or samples.dtype not in ("c8", "c16") or not samples.flags.aligned
                or samples.strides[1] % item):
            raise ValueError("samples must be aligned rows of complex64 or complex128")
        if not abs(offset) + abs(spacing) * count < 2.0 ** 52:
            raise ValueError("the positions must be finite, and less than 2**52 samples away")
        out = empty((len(samples), count), samples.dtype)
        signal.precision = _c.DFBE_FLOAT if item == 8 else _c.DFBE_DOUBLE
        signal.count, signal.step = samples.shape[1], samples.strides[1] // item
        grid.origin, grid.offset, grid.spacing = 0, offset, spacing
        views.count = 0
        try:
            given = hold(&views, samples, PyBUF_STRIDES)
            to = <char *>hold(&views, out, PyBUF_WRITABLE).buf
            with nogil:
                for row in range(given.shape[0]):
                    signal.values = <char *>given.buf + row * given.strides[0]
                    dfbe_resample(&self.c, &signal, grid, count, to + row * count * item)
        finally:
            give_back(&views)
        return out
