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
MAX_DOPPLER = _c.DFBE_MAX_DOPPLER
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


cdef PyThread_type_lock new_lock() except NULL:
    cdef PyThread_type_lock lock = PyThread_allocate_lock()
    if not lock:
        raise MemoryError("no memory for a lock")
    return lock


cdef struct Counter:
    PyThread_type_lock lock
    size_t next


cdef size_t draw_number(void *context) noexcept nogil:
    cdef Counter *counter = <Counter *>context
    PyThread_acquire_lock(counter.lock, WAIT_LOCK)
    cdef size_t number = counter.next
    counter.next += 1
    PyThread_release_lock(counter.lock)
    return number


cdef class Team:
    """Threads that share one batch. Each passes this to the same call of `Config.equalize`."""

    cdef _c.dfbe_split split
    cdef Counter counter

    def __cinit__(self, size_t threads):
        self.counter.lock = new_lock()
        self.split.threads, self.split.draw, self.split.context = threads, draw_number, &self.counter

    def __dealloc__(self):
        if self.counter.lock:
            PyThread_free_lock(self.counter.lock)


cdef class Config:
    """The settings, and for each output wanted its slot, dtype and values per symbol."""

    cdef _c.dfbe_config c
    cdef bytes points, method, training, pilots
    cdef size_t real_size
    cdef object dtype, real_dtype
    cdef int outputs
    cdef int slots[6]
    cdef Py_ssize_t widths[6]
    cdef tuple output_dtypes

    def __cinit__(self, bytes points, int channel_length, str method, int window, int survivors,
                  int branches, dtype, tuple layout, bytes training=None, bytes pilots=None,
                  double doppler=0, double sps=1):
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
        if pilots is not None:
            self.pilots = pilots
            self.c.pilots = PyBytes_AsString(pilots)
            self.c.pilot_count = len(pilots) // (2 * self.real_size)
        self.c.doppler, self.c.sps = doppler, sps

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
                 unsigned per_frame, bint guard, size_t symbols, tuple out, Team team not None):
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
                status = _c.dfbe_equalize_split(
                    &self.c, &given, frames, guard, &team.split, &wanted, &error)
        finally:
            give_back(&views)
        check(status, &error)


include "_stream.pxi"
include "_burst.pxi"
include "_resample.pxi"
