# cython: language_level=3, boundscheck=False, wraparound=False
"""The binding to the C library: buffers in, errors out, and the GIL released meanwhile.

Callers give C-contiguous, aligned arrays of the right type, and serialize calls on a stream.
Only the sizes are checked again here, since memory safety rests on them.
"""

from cpython.buffer cimport PyBUF_SIMPLE, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AsString, PyBytes_FromStringAndSize
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memset

from dfbe cimport _c

MAX_CHANNEL_LENGTH = _c.DFBE_MAX_CHANNEL_LENGTH
MAX_WINDOW = _c.DFBE_MAX_WINDOW
MAX_SURVIVORS = _c.DFBE_MAX_SURVIVORS
MAX_BRANCHES = _c.DFBE_MAX_BRANCHES
TAPS = _c.DFBE_TAPS
NOISE_VAR = _c.DFBE_NOISE_VAR
KNOWN = _c.DFBE_KNOWN


class RangeError(ValueError):
    """An array holds NaN, infinity or a value out of range."""


cdef int check(_c.dfbe_status status, _c.dfbe_error *error) except -1:
    if status == _c.DFBE_OK:
        return 0
    message = (<bytes>error.message).decode("utf-8", "replace")
    if status == _c.DFBE_ERROR_MEMORY:
        raise MemoryError(message)
    raise (RangeError if status == _c.DFBE_ERROR_VALUE else ValueError)(message)


cdef tuple names(const char *(*name)(int) noexcept nogil):
    found = []
    while name(len(found)):
        found.append(name(len(found)).decode())
    return tuple(found)


def methods():
    return names(_c.dfbe_method_name)


def available_isas():
    return names(_c.dfbe_isa_name)


def default_isa():
    cdef const char *name
    cdef _c.dfbe_error error
    check(_c.dfbe_default_isa(&name, &error), &error)
    return name.decode()


cdef struct Views:
    Py_buffer held[16]
    int count


cdef void *borrow(Views *views, object array, size_t size, int flags=PyBUF_SIMPLE) except? NULL:
    """The memory of `array`, which has at least `size` bytes, or NULL for None."""
    if array is None:
        return NULL
    cdef Py_buffer *view = &views.held[views.count]
    PyObject_GetBuffer(array, view, flags)
    views.count += 1
    if <size_t>view.len < size:
        raise ValueError(f"an array has {view.len} bytes, but {size} are needed")
    return view.buf


cdef void give_back(Views *views) noexcept:
    cdef int i
    for i in range(views.count):
        PyBuffer_Release(&views.held[i])


cdef class Config:
    cdef _c.dfbe_config c
    cdef bytes points, method
    cdef size_t real_size, bits

    def __cinit__(self, bytes points, int channel_length, str method, int window, int survivors,
                  int branches, bint double_precision):
        self.points, self.method = points, method.encode()
        self.c.size = sizeof(self.c)
        self.c.points = <const double *>PyBytes_AsString(self.points)
        self.c.point_count = len(points) // 16
        self.c.channel_length = channel_length
        self.c.method = self.method
        self.c.window = window
        self.c.survivors = survivors
        self.c.branches = branches
        self.c.precision = _c.DFBE_DOUBLE if double_precision else _c.DFBE_FLOAT
        self.real_size = 8 if double_precision else 4
        self.bits = (len(points) // 16).bit_length() - 1

    cdef int read_input(self, Views *views, _c.dfbe_input *to, size_t frames, size_t count,
                        tuple arrays, unsigned per_sample, unsigned per_frame) except -1:
        cdef size_t row = self.real_size * self.c.branches
        samples, taps, noise_var, known = arrays
        memset(to, 0, sizeof(to[0]))
        to.size = sizeof(to[0])
        to.count = count
        to.per_sample = per_sample
        to.per_frame = per_frame
        to.samples = borrow(views, samples, 2 * row * count * frames)
        to.taps = borrow(views, taps, 2 * row * self.c.channel_length * rows(to, frames, _c.DFBE_TAPS))
        to.noise_var = borrow(views, noise_var, row * rows(to, frames, _c.DFBE_NOISE_VAR))
        to.known = borrow(views, known,
                          2 * self.real_size * count * (frames if per_frame & _c.DFBE_KNOWN else 1))
        return 0

    cdef int read_output(self, Views *views, _c.dfbe_output *to, size_t count,
                         list arrays) except -1:
        cdef size_t reals = count * self.real_size
        symbols, indices, bits, soft, sinr = arrays
        memset(to, 0, sizeof(to[0]))
        to.size = sizeof(to[0])
        to.capacity = count
        to.symbols = borrow(views, symbols, 2 * reals, PyBUF_WRITABLE)
        to.indices = <int32_t *>borrow(views, indices, 4 * count, PyBUF_WRITABLE)
        to.bits = <uint8_t *>borrow(views, bits, self.bits * count, PyBUF_WRITABLE)
        to.soft = borrow(views, soft, 2 * reals, PyBUF_WRITABLE)
        to.sinr = borrow(views, sinr, reals, PyBUF_WRITABLE)
        return 0

    def equalize(self, size_t frames, size_t count, tuple inputs, unsigned per_sample,
                 unsigned per_frame, bint guard, size_t symbols, list outputs):
        cdef Views views
        cdef _c.dfbe_input given
        cdef _c.dfbe_output wanted
        cdef _c.dfbe_error error
        cdef _c.dfbe_status status
        views.count = 0
        try:
            self.read_input(&views, &given, frames, count, inputs, per_sample, per_frame)
            self.read_output(&views, &wanted, frames * symbols, outputs)
            with nogil:
                status = _c.dfbe_equalize(&self.c, &given, frames, guard, &wanted, &error)
        finally:
            give_back(&views)
        check(status, &error)


cdef size_t rows(const _c.dfbe_input *given, size_t frames, unsigned array) noexcept:
    return ((given.count if given.per_sample & array else 1)
            * (frames if given.per_frame & array else 1))


cdef object copy_or_none(const void *data, size_t size):
    return PyBytes_FromStringAndSize(<const char *>data, size) if data else None


cdef class Stream:
    cdef _c.dfbe_stream *c
    cdef Config config

    def __cinit__(self, Config config not None):
        cdef _c.dfbe_error error
        self.config = config
        check(_c.dfbe_stream_create(&config.c, &self.c, &error), &error)

    def __dealloc__(self):
        _c.dfbe_stream_destroy(self.c)

    def process_count(self, size_t count):
        return _c.dfbe_stream_process_count(self.c, count)

    def process(self, size_t count, tuple inputs, unsigned per_sample, list outputs):
        cdef Views views
        cdef _c.dfbe_input given
        cdef _c.dfbe_output wanted
        cdef _c.dfbe_error error
        cdef _c.dfbe_status status
        views.count = 0
        try:
            self.config.read_input(&views, &given, 1, count, inputs, per_sample, 0)
            self.config.read_output(&views, &wanted, _c.dfbe_stream_process_count(self.c, count),
                                    outputs)
            with nogil:
                status = _c.dfbe_stream_process(self.c, &given, &wanted, &error)
        finally:
            give_back(&views)
        check(status, &error)

    def flush_count(self, bint guard):
        return _c.dfbe_stream_flush_count(self.c, guard)

    def flush(self, bint guard, list outputs):
        cdef Views views
        cdef _c.dfbe_output wanted
        cdef _c.dfbe_error error
        cdef _c.dfbe_status status
        views.count = 0
        try:
            self.config.read_output(&views, &wanted, _c.dfbe_stream_flush_count(self.c, guard),
                                    outputs)
            with nogil:
                status = _c.dfbe_stream_flush(self.c, guard, &wanted, &error)
        finally:
            give_back(&views)
        check(status, &error)

    def reset(self):
        _c.dfbe_stream_reset(self.c)

    def latency(self):
        return _c.dfbe_stream_latency(self.c)

    def taps(self):
        cdef size_t taps = self.config.c.branches * self.config.c.channel_length
        return copy_or_none(_c.dfbe_stream_taps(self.c), 2 * self.config.real_size * taps)

    def noise_var(self):
        return copy_or_none(_c.dfbe_stream_noise_var(self.c),
                            self.config.real_size * self.config.c.branches)

    def save(self):
        cdef size_t size = _c.dfbe_stream_save(self.c, NULL, 0)
        state = PyBytes_FromStringAndSize(NULL, size)
        _c.dfbe_stream_save(self.c, PyBytes_AsString(state), size)
        return state

    def load(self, bytes state not None):
        cdef _c.dfbe_error error
        check(_c.dfbe_stream_load(self.c, PyBytes_AsString(state), len(state), &error), &error)
