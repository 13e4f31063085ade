# cython: language_level=3, boundscheck=False, wraparound=False, binding=False
"""The binding to the C library: buffers in, errors out, and the GIL released meanwhile.

Arrays are used in place or not at all: converting them and explaining what is wrong with them
is left to Python. Calls on one stream take turns.
"""

from cpython.buffer cimport (
    PyBUF_SIMPLE, PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_IsContiguous, PyBuffer_Release,
    PyObject_GetBuffer,
)
from cpython.bytes cimport PyBytes_AsString, PyBytes_FromStringAndSize
from cpython.pythread cimport (
    NOWAIT_LOCK, WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock, PyThread_type_lock,
)
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memset

from dfbe cimport _c

import numpy

cdef object ndarray = numpy.ndarray, empty = numpy.empty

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


cdef Py_buffer *hold(Views *views, object array, int flags) except NULL:
    PyObject_GetBuffer(array, &views.held[views.count], flags)
    views.count += 1
    return &views.held[views.count - 1]


cdef void give_back(Views *views) noexcept:
    cdef int i
    for i in range(views.count):
        PyBuffer_Release(&views.held[i])


cdef void *borrow(Views *views, object array, size_t size, int flags=PyBUF_SIMPLE) except? NULL:
    """The memory of a contiguous `array` of at least `size` bytes, or NULL for None."""
    if array is None:
        return NULL
    cdef Py_buffer *view = hold(views, array, flags)
    if <size_t>view.len < size:
        raise ValueError(f"an array has {view.len} bytes, but {size} are needed")
    return view.buf


cdef Py_buffer *in_place(Views *views, object array, object dtype) except? NULL:
    """The buffer of `array` if C can use it as `dtype`, or else NULL."""
    if type(array) is not ndarray:
        return NULL
    given = array.dtype
    if given is not dtype and given != dtype:
        return NULL
    cdef Py_buffer *view = hold(views, array, PyBUF_STRIDES)
    aligned = <size_t>view.buf % view.itemsize == 0 or array.flags.aligned
    return view if aligned and PyBuffer_IsContiguous(view, b"C") else NULL


cdef Py_ssize_t count_rows(Py_buffer *view, int axes, const Py_ssize_t *row) noexcept:
    """How many rows of shape row[:axes] a buffer holds, or -1 if it has another shape."""
    if view == NULL or not axes <= view.ndim <= axes + 1:
        return -1
    cdef int axis
    for axis in range(axes):
        if view.shape[view.ndim - axes + axis] != row[axis]:
            return -1
    return view.shape[0] if view.ndim > axes else 1


cdef bint overlaps_another(Views *views) noexcept:
    """Whether the latest buffer shares memory with an earlier one."""
    cdef Py_buffer *last = &views.held[views.count - 1]
    cdef int i
    for i in range(views.count - 1):
        if (<char *>last.buf < <char *>views.held[i].buf + views.held[i].len
                and <char *>views.held[i].buf < <char *>last.buf + last.len):
            return True
    return False


cdef void set_output(_c.dfbe_output *output, int slot, void *data) noexcept:
    if slot == 0:
        output.symbols = data
    elif slot == 1:
        output.indices = <int32_t *>data
    elif slot == 2:
        output.bits = <uint8_t *>data
    elif slot == 3:
        output.soft = data
    elif slot == 4:
        output.sinr = data
    else:
        output.llr = data


cdef void clear_output(_c.dfbe_output *output, size_t capacity) noexcept:
    memset(output, 0, sizeof(output[0]))
    output.size = sizeof(output[0])
    output.capacity = capacity


cdef void clear_input(_c.dfbe_input *given, size_t count) noexcept:
    memset(given, 0, sizeof(given[0]))
    given.size = sizeof(given[0])
    given.count = count


cdef size_t rows(const _c.dfbe_input *given, size_t frames, unsigned array) noexcept:
    return ((given.count if given.per_sample & array else 1)
            * (frames if given.per_frame & array else 1))


cdef class Config:
    """The settings, and for each output wanted its slot, dtype and values per symbol."""

    cdef _c.dfbe_config c
    cdef bytes points, method, training
    cdef size_t real_size
    cdef object dtype, real_dtype
    cdef int outputs
    cdef int slots[6]
    cdef Py_ssize_t widths[6]
    cdef tuple output_dtypes

    def __cinit__(self, bytes points, int channel_length, str method, int window, int survivors,
                  int branches, dtype, tuple layout, bytes training=None):
        if len(layout) > 6:
            raise ValueError("there are only six kinds of output")
        for slot, _, width in layout:
            self.slots[self.outputs], self.widths[self.outputs] = slot, width
            self.outputs += 1
        self.output_dtypes = tuple([entry[1] for entry in layout])
        self.points, self.method = points, method.encode()
        self.dtype, self.real_dtype = dtype, numpy.dtype(dtype.char.lower())
        self.real_size = self.real_dtype.itemsize
        self.c.size = sizeof(self.c)
        self.c.points = <const double *>PyBytes_AsString(self.points)
        self.c.point_count = len(points) // 16
        self.c.channel_length = channel_length
        self.c.method = self.method
        self.c.window = window
        self.c.survivors = survivors
        self.c.branches = branches
        self.c.precision = _c.DFBE_DOUBLE if self.real_size == 8 else _c.DFBE_FLOAT
        if training is not None:
            self.training = training
            self.c.training = PyBytes_AsString(training)
            self.c.training_count = len(training) // (2 * self.real_size)

    cdef object make_output(self, Views *views, _c.dfbe_output *to, int index, object out):
        """Points one of `to` at a new array, or at `out`. None if that cannot be used."""
        cdef Py_buffer *view
        cdef Py_ssize_t size = to.capacity * self.widths[index]
        dtype = self.output_dtypes[index]
        if out is None:
            array = empty(size, dtype)
            view = hold(views, array, PyBUF_WRITABLE) if size else NULL
        else:
            view = in_place(views, out, dtype)
            if (view == NULL or view.readonly or view.ndim != 1 or view.shape[0] < size
                    or overlaps_another(views)):
                return None
            array = out[:size]
        # An empty output is still asked for, so that one which the method lacks is refused.
        set_output(to, self.slots[index], view.buf if view else <void *>to)
        return array

    cdef object make_outputs(self, Views *views, _c.dfbe_output *to, size_t symbols, object out,
                             bint single):
        """The same for all of them: `out` and the result are tuples, unless `single`."""
        clear_output(to, symbols)
        if single:
            return self.make_output(views, to, 0, out)
        if out is not None and (type(out) is not tuple or len(out) != self.outputs):
            return None
        arrays = []
        for index in range(self.outputs):
            if out is not None and out[index] is None:
                return None
            array = self.make_output(views, to, index, None if out is None else out[index])
            if array is None:
                return None
            arrays.append(array)
        return tuple(arrays)

    def equalize(self, size_t frames, size_t count, tuple inputs, unsigned per_sample,
                 unsigned per_frame, bint guard, size_t symbols, tuple out):
        cdef Views views
        cdef _c.dfbe_input given
        cdef _c.dfbe_output wanted
        cdef _c.dfbe_error error
        cdef _c.dfbe_status status
        cdef size_t row = self.real_size * self.c.branches
        samples, taps, noise_var, known, priors = inputs
        clear_input(&given, count)
        given.per_sample = per_sample | _c.DFBE_KNOWN
        given.per_frame = per_frame
        views.count = 0
        try:
            given.samples = borrow(&views, samples, 2 * row * count * frames)
            given.taps = borrow(
                &views, taps, 2 * row * self.c.channel_length * rows(&given, frames, _c.DFBE_TAPS))
            given.noise_var = borrow(
                &views, noise_var, row * rows(&given, frames, _c.DFBE_NOISE_VAR))
            given.known = borrow(
                &views, known, 2 * self.real_size * rows(&given, frames, _c.DFBE_KNOWN))
            bits = (<object>self.c.point_count).bit_length() - 1
            given.priors = borrow(&views, priors, self.real_size * frames * symbols * bits)
            if self.make_outputs(&views, &wanted, frames * symbols, out, False) is None:
                raise ValueError("the output arrays do not fit")
            with nogil:
                status = _c.dfbe_equalize(&self.c, &given, frames, guard, &wanted, &error)
        finally:
            give_back(&views)
        check(status, &error)


# A thread that finds the GIL taken goes to sleep, and waking can outlast a whole block. A thread
# that has just left a stream's call often enters the next within microseconds, so the others spin
# for about that long first. The flag is only a hint: a race on it costs a sleep.
cdef volatile bint between_calls = False
cdef enum:
    MOST_SPINS = 30000


cdef _c.dfbe_status process_without_gil(
    _c.dfbe_stream *stream, const _c.dfbe_input *given, const _c.dfbe_output *wanted, bint fresh,
    _c.dfbe_error *error,
) noexcept:
    global between_calls
    cdef _c.dfbe_status status
    cdef int spins = 0
    with nogil:
        between_calls = False
        if fresh:
            status = _c.dfbe_stream_process_fresh(stream, given, wanted, error)
        else:
            status = _c.dfbe_stream_process(stream, given, wanted, error)
        while between_calls and spins < MOST_SPINS:
            spins += 1
        between_calls = True
    return status


cdef class Stream:
    """Its results are tuples of arrays, or with `single` the one array."""

    cdef _c.dfbe_stream *c
    cdef Config config
    cdef bint single
    cdef PyThread_type_lock lock
    cdef float float_noise[_c.DFBE_MAX_BRANCHES]
    cdef double double_noise[_c.DFBE_MAX_BRANCHES]

    def __cinit__(self, Config config not None, bint single):
        cdef _c.dfbe_error error
        self.config, self.single = config, single
        self.lock = PyThread_allocate_lock()
        if not self.lock:
            raise MemoryError("no memory for a lock")
        check(_c.dfbe_stream_create(&config.c, &self.c, &error), &error)

    def __dealloc__(self):
        _c.dfbe_stream_destroy(self.c)
        if self.lock:
            PyThread_free_lock(self.lock)

    cdef void take_turn(self) noexcept:
        if not PyThread_acquire_lock(self.lock, NOWAIT_LOCK):
            with nogil:
                PyThread_acquire_lock(self.lock, WAIT_LOCK)

    def process_count(self, size_t count):
        self.take_turn()
        count = _c.dfbe_stream_process_count(self.c, count)
        PyThread_release_lock(self.lock)
        return count

    cdef bint read_block(self, Views *views, _c.dfbe_input *to, block, taps, noise_var,
                         known) except -1:
        """Points `to` at the arrays. False if one of them cannot be used as it is."""
        cdef Config config = self.config
        cdef int axes = config.c.branches > 1
        cdef Py_ssize_t[2] shape = [config.c.branches, config.c.channel_length]
        cdef Py_buffer *view = in_place(views, block, config.dtype)
        cdef Py_ssize_t found, count = count_rows(view, axes, shape)
        if count < 0 or view.ndim == axes:
            return False
        clear_input(to, count)
        to.samples = view.buf
        if taps is not None:
            view = in_place(views, taps, config.dtype)
            found = count_rows(view, axes + 1, &shape[1 - axes])
            if found != 1 and found != count:
                return False
            to.taps = view.buf
            to.per_sample |= _c.DFBE_TAPS * (found != 1)
        if isinstance(noise_var, float) and noise_var >= 0:
            to.noise_var = self.spread_noise(noise_var)
        elif noise_var is not None:
            view = in_place(views, noise_var, config.real_dtype)
            found = count_rows(view, axes, shape)
            if found != 1 and found != count:
                return False
            to.noise_var = view.buf
            to.per_sample |= _c.DFBE_NOISE_VAR * (found != 1)
        if known is not None:
            view = in_place(views, known, config.dtype)
            if count_rows(view, 0, shape) != count or view.ndim == 0:
                return False
            to.known = view.buf
        return True

    cdef const void *spread_noise(self, double value) noexcept:
        cdef int branch
        for branch in range(self.config.c.branches):
            self.double_noise[branch] = value
            self.float_noise[branch] = <float>min(value, 3e38)
        return <void *>self.double_noise if self.config.real_size == 8 else <void *>self.float_noise

    def process(self, block, taps, noise_var, known, out, Py_ssize_t expected=-1, /):
        """Changes nothing and returns None if an array is not fit for C, and False if a number of
        symbols is `expected` and another would come."""
        cdef Views views
        cdef _c.dfbe_input given
        cdef _c.dfbe_output wanted
        cdef _c.dfbe_error error
        cdef _c.dfbe_status status
        cdef Py_ssize_t symbols
        views.count = 0
        self.take_turn()
        try:
            if not self.read_block(&views, &given, block, taps, noise_var, known):
                return None
            symbols = _c.dfbe_stream_process_count(self.c, given.count)
            if 0 <= expected != symbols:
                return False
            result = self.config.make_outputs(&views, &wanted, symbols, out, self.single)
            if result is None:
                return None
            if symbols:
                status = process_without_gil(self.c, &given, &wanted, out is None, &error)
            else:  # the block is only stored
                status = _c.dfbe_stream_process(self.c, &given, &wanted, &error)
        finally:
            PyThread_release_lock(self.lock)
            give_back(&views)
        check(status, &error)
        return result

    def flush(self, bint guard):
        cdef Views views
        cdef _c.dfbe_output wanted
        cdef _c.dfbe_error error
        cdef _c.dfbe_status status
        views.count = 0
        self.take_turn()
        try:
            result = self.config.make_outputs(
                &views, &wanted, _c.dfbe_stream_flush_count(self.c, guard), None, self.single)
            with nogil:
                status = _c.dfbe_stream_flush(self.c, guard, &wanted, &error)
        finally:
            PyThread_release_lock(self.lock)
            give_back(&views)
        check(status, &error)
        return result

    def latency(self):
        return _c.dfbe_stream_latency(self.c)

    cdef object copy_latest(self, const void *(*latest)(const _c.dfbe_stream *) noexcept nogil,
                            size_t reals):
        self.take_turn()
        cdef const char *data = <const char *>latest(self.c)
        try:
            return PyBytes_FromStringAndSize(data, reals * self.config.real_size) if data else None
        finally:
            PyThread_release_lock(self.lock)

    def taps(self):
        cdef size_t taps = self.config.c.branches * self.config.c.channel_length
        return self.copy_latest(_c.dfbe_stream_taps, 2 * taps)

    def noise_var(self):
        return self.copy_latest(_c.dfbe_stream_noise_var, self.config.c.branches)

    def save(self):
        self.take_turn()
        cdef size_t size = _c.dfbe_stream_save(self.c, NULL, 0)
        try:
            state = PyBytes_FromStringAndSize(NULL, size)
            _c.dfbe_stream_save(self.c, PyBytes_AsString(state), size)
        finally:
            PyThread_release_lock(self.lock)
        return state

    def load(self, bytes state not None):
        cdef _c.dfbe_error error
        cdef const char *data = PyBytes_AsString(state)
        cdef size_t size = len(state)
        self.take_turn()
        cdef _c.dfbe_status status = _c.dfbe_stream_load(self.c, data, size, &error)
        PyThread_release_lock(self.lock)
        check(status, &error)


include "_burst.pxi"
