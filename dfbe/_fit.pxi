# The binding to csrc/fit/fit.h, included by _core.pyx. dfbe/_demodulator gives the arrays their
# types; their sizes are checked here.

cdef extern from "../fit/fit.h" nogil:
    ctypedef struct dfbe_basis:
        const double *values
        int columns, size, spacing, window

    ctypedef struct dfbe_fit:
        int rows, length, branches, first, end
        const double *samples
        const double *mean
        const double *variance
        const double *scrambler
        dfbe_basis basis
        double turn, turn_doubt, pooling
        const double *old_noise
        const double *old_power
        const float *old_local_power
        double *noise
        double *power
        float *local_power
        float *taps
        double *residual
        double *weight
        double *strength
        float *detector_samples
        float *detector_taps
        float *detector_noise
        double evidence, freedom, turn_step, rotation
        double outside[2]

    bint dfbe_fit_channel(dfbe_fit *)
    void dfbe_probe_taps(const dfbe_fit *, int, int, int, double *, double *)
    double dfbe_believe(size_t, const float *, const double *, const int *, const float *,
                        const float *, const double *, int, double *, double *)


cdef object float32 = numpy.dtype("f"), float64 = numpy.dtype("d")
cdef object complex64 = numpy.dtype("F"), complex128 = numpy.dtype("D")


cdef object fresh(tuple shape, object dtype, void *address):
    """A new array, whose memory's address is stored at `address`."""
    cdef Py_buffer view
    array = empty(shape, dtype)
    PyObject_GetBuffer(array, &view, PyBUF_WRITABLE)
    (<void **>address)[0] = view.buf
    PyBuffer_Release(&view)
    return array


cdef class Fit:
    """One fit of the taps. `symbols` are mean, variance and scrambler, `margin` before symbol 0."""

    cdef dfbe_fit c
    cdef object mean  # the probe reads it later
    cdef readonly object noise, power, local_power, taps, residual, weight, strength
    cdef readonly object detector_samples, detector_taps, detector_noise
    cdef readonly double evidence, freedom, turn_step, rotation
    cdef readonly tuple outside

    def __cinit__(self, samples, int first, int end, tuple symbols, int margin, basis, int size,
                  int spacing, int window, double turn, double turn_doubt, double pooling, noise,
                  power, local_power):
        cdef dfbe_fit *c = &self.c
        cdef Views views
        cdef bint done
        cdef size_t rows = len(samples), branches, length
        branches, length = power.shape
        if not (0 < length <= min(rows, margin + 1) and 0 < size <= basis.shape[1] and window > 0
                and spacing > 0 and branches > 0 and rows * branches < 1 << 28):
            raise ValueError("the fit's sizes do not agree")
        c.rows, c.length, c.branches, c.first, c.end = rows, length, branches, first, end
        c.basis.columns, c.basis.size = basis.shape[1], size
        c.basis.spacing, c.basis.window = spacing, window
        c.turn, c.turn_doubt, c.pooling = turn, turn_doubt, pooling
        self.mean = symbols[0]
        self.noise = fresh((branches,), float64, &c.noise)
        self.power = fresh((branches, length), float64, &c.power)
        self.strength = fresh((2, length), float64, &c.strength)
        shape = (rows, branches, length)
        self.local_power = fresh(shape, float32, &c.local_power)
        self.taps = fresh(shape, complex64, &c.taps)
        self.detector_taps = fresh(shape, complex64, &c.detector_taps)
        shape = (rows, branches)
        self.residual = fresh(shape, complex128, &c.residual)
        self.weight = fresh(shape, float64, &c.weight)
        self.detector_samples = fresh(shape, complex64, &c.detector_samples)
        self.detector_noise = fresh(shape, float32, &c.detector_noise)
        views.count = 0
        try:
            c.samples = <double *>borrow(&views, samples, 16 * rows * branches)
            c.mean = <double *>borrow(&views, symbols[0], 16 * (margin + rows)) + 2 * margin
            c.variance = <double *>borrow(&views, symbols[1], 8 * (margin + rows)) + margin
            c.scrambler = <double *>borrow(&views, symbols[2], 16 * (margin + rows)) + 2 * margin
            c.basis.values = <double *>borrow(
                &views, basis, 8 * c.basis.columns * ((window - 1) // spacing + 2))
            c.old_noise = <double *>borrow(&views, noise, 8 * branches)
            c.old_power = <double *>borrow(&views, power, 8 * branches * length)
            c.old_local_power = <float *>borrow(&views, local_power, 4 * rows * branches * length)
            with nogil:
                done = dfbe_fit_channel(c)
        finally:
            give_back(&views)
        if not done:
            raise MemoryError("no memory to fit the channel")
        self.evidence, self.freedom = c.evidence, c.freedom
        self.turn_step, self.rotation = c.turn_step, c.rotation
        self.outside = (c.outside[0], c.outside[1])

    def probe(self, int reach, int coherent):
        """The power and score of the `reach` taps before the window, then of those after it."""
        cdef double *to
        if reach < 0 or coherent < 1:
            raise ValueError("the probe's sizes do not agree")
        found = fresh((2, 2 * reach), float64, &to)
        with nogil:
            dfbe_probe_taps(&self.c, -reach, reach, coherent, to, to + 2 * reach)
            dfbe_probe_taps(&self.c, self.c.length, reach, coherent, to + reach, to + 3 * reach)
        return found


def believe(tuple symbols, size_t margin, known, indices, soft, sinr, points):
    """Updates the mean and variance of the data symbols, and returns the sum of the latter."""
    cdef Views views
    cdef size_t count = len(indices), size = margin + count
    views.count = 0
    try:
        return dfbe_believe(
            count, <float *>borrow(&views, known, 8 * count),
            <double *>borrow(&views, symbols[2], 16 * size) + 2 * margin,
            <int *>borrow(&views, indices, 4 * count), <float *>borrow(&views, soft, 8 * count),
            <float *>borrow(&views, sinr, 4 * count),
            <double *>borrow(&views, points, 16 * len(points)), len(points),
            <double *>borrow(&views, symbols[0], 16 * size, PyBUF_WRITABLE) + 2 * margin,
            <double *>borrow(&views, symbols[1], 8 * size, PyBUF_WRITABLE) + margin)
    finally:
        give_back(&views)
