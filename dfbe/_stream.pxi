# The binding to csrc/dfbe.c, included by _core.pyx.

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
        self.lock = new_lock()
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
            result = self.written_part(result, &wanted)
        finally:
            PyThread_release_lock(self.lock)
            give_back(&views)
        check(status, &error)
        return result

    cdef object written_part(self, result, const _c.dfbe_output *room):
        """A stream that tracks its clock may give fewer symbols than it needed room for."""
        cdef size_t count = _c.dfbe_stream_written(self.c)
        if count == room.capacity:
            return result
        if self.single:
            return result[:count * self.config.widths[0]]
        return tuple([result[i][:count * self.config.widths[i]] for i in range(len(result))])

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
            result = self.written_part(result, &wanted)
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

    cdef size_t branches(self) noexcept:
        return self.config.c.branches * (2 if self.config.c.sps > 1 else 1)

    def taps(self):
        cdef size_t taps = self.branches() * _c.dfbe_stream_channel_length(self.c)
        return self.copy_latest(_c.dfbe_stream_taps, 2 * taps)

    def noise_var(self):
        return self.copy_latest(_c.dfbe_stream_noise_var, self.branches())

    def estimates(self):
        """Returns whether the stream is locked, its SNR in dB, and its two offsets."""
        cdef _c.dfbe_estimates found
        cdef _c.dfbe_error error
        found.size = sizeof(found)
        self.take_turn()
        cdef _c.dfbe_status status = _c.dfbe_stream_estimates(self.c, &found, &error)
        PyThread_release_lock(self.lock)
        check(status, &error)
        return found.locked != 0, found.snr_db, found.cfo, found.clock_ppm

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
