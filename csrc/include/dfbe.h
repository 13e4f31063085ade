/* dfbe: equalizers for single-carrier signals on fading multipath channels.
 *
 * The model is
 *
 *     samples[n][b] = sum over l of taps[n][b][l] * symbols[n - l] + noise[n][b]
 *
 * for branch b, with zeros before the first symbol. Output k is symbol k.
 *
 * "real" below is float or double, as dfbe_config.precision says. "complex" is two reals,
 * the real part first. Arrays are contiguous and aligned like a real.
 *
 * Every struct that the caller fills starts with its own size, so that later releases can
 * append members. Start from the DFBE_*_INIT value: zero is the default of every member.
 *
 * A call that fails leaves the stream as it was and, if `error` is not NULL, describes the
 * cause there. A stream allocates only when it is created. It serves one thread at a time;
 * separate streams are independent.
 */
#ifndef DFBE_H
#define DFBE_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define DFBE_MAX_CHANNEL_LENGTH 256
#define DFBE_MAX_WINDOW 4096
#define DFBE_MAX_POINTS 4096
#define DFBE_MAX_SURVIVORS 256
#define DFBE_MAX_BRANCHES 16
#define DFBE_MAX_DOPPLER 0.05
#define DFBE_MIN_SPS 1.5 /* above 1 */
#define DFBE_MAX_SPS 64

typedef enum dfbe_status {
    DFBE_OK = 0,
    DFBE_ERROR_ARGUMENT = 1, /* a bad setting, or a missing or short array */
    DFBE_ERROR_VALUE = 2,    /* an array element is NaN, infinite or out of range */
    DFBE_ERROR_MEMORY = 3
} dfbe_status;

typedef struct dfbe_error {
    char message[256];
} dfbe_error;

typedef enum dfbe_precision { DFBE_FLOAT = 0, DFBE_DOUBLE = 1 } dfbe_precision;

typedef struct dfbe_config {
    size_t size;
    const double *points; /* real and imaginary part of each constellation point */
    int point_count;
    int channel_length; /* with training an upper bound, and 0 leaves it to the stream */
    const char *method; /* see dfbe_method_name; NULL is "beam" */
    const char *isa;    /* see dfbe_isa_name; NULL is the result of dfbe_default_isa */
    int window;         /* 0 is the method's default */
    int survivors;      /* 0 is 8 */
    int branches;       /* 0 is 1 */
    dfbe_precision precision;
    /* complex [training_count]: the symbols that every stream starts with. A stream with training
     * learns and tracks the taps and the noise variance, and refuses them as input. It needs
     * at least 2 channel_length + 2 symbols. dfbe_equalize takes none. */
    const void *training;
    size_t training_count;
    /* With training, complex [pilot_count]: what follows it and repeats for ever, NaN at data. */
    const void *pilots;
    size_t pilot_count;
    /* With training, an upper bound on the Doppler shift in cycles per symbol; 0 is no bound. */
    double doppler;
    /* With training, the samples per symbol: 1, or from DFBE_MIN_SPS to DFBE_MAX_SPS; 0 is 1. Above
     * 1 the symbol clock is tracked, the branches are up to DFBE_MAX_BRANCHES / 2 antennas, and the
     * training starts within channel_length symbols of sample 0. */
    double sps;
} dfbe_config;

/* Bits of dfbe_input.per_sample and dfbe_input.per_frame. */
#define DFBE_TAPS 1u
#define DFBE_NOISE_VAR 2u
#define DFBE_KNOWN 4u

typedef struct dfbe_input {
    size_t size;
    size_t count;          /* samples on each branch (and in each frame) */
    const void *samples;   /* complex [count][branches] */
    const void *taps;      /* complex [branches][channel_length]; NULL keeps the last */
    const void *noise_var; /* real [branches]; NULL keeps the last */
    const void *known;     /* complex [count], NaN at data; may be NULL, and must be with sps above 1 */
    unsigned per_sample;   /* which of taps and noise_var have a leading [count] axis */
    unsigned per_frame;    /* dfbe_equalize: which arrays lead with [frames], as samples do */
    /* dfbe_equalize with lmmse, ep or map: real LLRs, laid out like dfbe_output.llr; or NULL. */
    const void *priors;
} dfbe_input;

/* Each array is filled unless it is NULL. None may overlap the input. */
typedef struct dfbe_output {
    size_t size;
    size_t capacity;  /* symbols that each array has room for */
    void *symbols;    /* complex: the decided points */
    int32_t *indices; /* their positions in dfbe_config.points */
    uint8_t *bits;    /* log2(point_count) a symbol: the index, most significant bit first */
    void *soft;       /* complex: unbiased estimates */
    void *sinr;       /* real: their signal to interference and noise ratio, linear */
    void *llr;        /* real, laid out like the bits: ln P(0) / P(1), less the bit's own prior */
} dfbe_output;

/* What a stream with training has found, as of the last symbol that it returned. */
typedef struct dfbe_estimates {
    size_t size;
    int locked;    /* whether the decisions can be believed; while it is 0, LLRs are near 0 */
    double snr_db; /* the mean over the branches of the signal's power over the noise's */
    double cfo;    /* the carrier offset, in cycles per symbol */
    /* By how much the symbol rate is above what sps says, in parts per million; 0 if sps is 1. All
     * three are NaN before any symbol. */
    double clock_ppm;
} dfbe_estimates;

#ifdef __cplusplus
#define DFBE_ESTIMATES_INIT                                                                        \
    {                                                                                              \
        sizeof(dfbe_estimates)                                                                     \
    }
#define DFBE_CONFIG_INIT                                                                           \
    {                                                                                              \
        sizeof(dfbe_config)                                                                        \
    }
#define DFBE_INPUT_INIT                                                                            \
    {                                                                                              \
        sizeof(dfbe_input)                                                                         \
    }
#define DFBE_OUTPUT_INIT                                                                           \
    {                                                                                              \
        sizeof(dfbe_output)                                                                        \
    }
#else
#define DFBE_ESTIMATES_INIT                                                                        \
    {                                                                                              \
        .size = sizeof(dfbe_estimates)                                                             \
    }
#define DFBE_CONFIG_INIT                                                                           \
    {                                                                                              \
        .size = sizeof(dfbe_config)                                                                \
    }
#define DFBE_INPUT_INIT                                                                            \
    {                                                                                              \
        .size = sizeof(dfbe_input)                                                                 \
    }
#define DFBE_OUTPUT_INIT                                                                           \
    {                                                                                              \
        .size = sizeof(dfbe_output)                                                                \
    }
#endif

/* The index-th method, or instruction set that this machine runs; NULL past the last. */
const char *dfbe_method_name(int index);
const char *dfbe_isa_name(int index);

/* The instruction set named by the environment variable DFBE_ISA, or else the fastest. */
dfbe_status dfbe_default_isa(const char **name, dfbe_error *error);

typedef struct dfbe_stream dfbe_stream;

dfbe_status dfbe_stream_create(const dfbe_config *config, dfbe_stream **stream, dfbe_error *error);
dfbe_status dfbe_stream_copy(const dfbe_stream *stream, dfbe_stream **copy, dfbe_error *error);
void dfbe_stream_destroy(dfbe_stream *stream);

/* Returns to the state after creation: no samples, no taps and no noise variance. */
void dfbe_stream_reset(dfbe_stream *stream);

/* The most samples that the stream ever holds back. */
size_t dfbe_stream_latency(const dfbe_stream *stream);

/* How many symbols the next dfbe_stream_process of `count` samples gives. With sps above 1 that
 * depends on the symbol clock: this is then the room that it needs, and dfbe_stream_written tells. */
size_t dfbe_stream_process_count(const dfbe_stream *stream, size_t count);

/* Takes a block of any length. The result does not depend on how the stream is cut. */
dfbe_status dfbe_stream_process(dfbe_stream *stream, const dfbe_input *input,
                                const dfbe_output *output, dfbe_error *error);

/* How many symbols dfbe_stream_flush would give now; with sps above 1, the room that it needs. */
size_t dfbe_stream_flush_count(const dfbe_stream *stream, int guard);

/* Decides what is held back and starts a new stream on the latest taps and noise variance.
 * With training, the new stream starts with that again.
 * A non-zero `guard` says that the last channel_length - 1 symbol times carry no new symbols,
 * and needs a channel_length to have been given. */
dfbe_status dfbe_stream_flush(dfbe_stream *stream, int guard, const dfbe_output *output,
                              dfbe_error *error);

/* How many symbols the last dfbe_stream_process or dfbe_stream_flush that succeeded gave. */
size_t dfbe_stream_written(const dfbe_stream *stream);

/* The latest taps and noise variance, laid out as in dfbe_input; NULL if none were given.
 * With training they are the estimates just after the last symbol decided; NULL before any.
 * With sps above 1 they have twice the branches: those of two samples in each symbol.
 * The pointers are valid until the next call that changes the stream. */
const void *dfbe_stream_taps(const dfbe_stream *stream);
const void *dfbe_stream_noise_var(const dfbe_stream *stream);

/* The channel_length that those are laid out for: the given one, or the stream's own bound. */
int dfbe_stream_channel_length(const dfbe_stream *stream);

/* Fills in `estimates`, whose size must be set. It is an error for a stream without training. */
dfbe_status dfbe_stream_estimates(const dfbe_stream *stream, dfbe_estimates *estimates,
                                  dfbe_error *error);

/* Returns the size of the stream's state in bytes, and writes the state if it fits. */
size_t dfbe_stream_save(const dfbe_stream *stream, void *buffer, size_t capacity);

/* Continues from a saved state, in a stream created with the same settings (`isa` aside). */
dfbe_status dfbe_stream_load(dfbe_stream *stream, const void *buffer, size_t size,
                             dfbe_error *error);

/* Equalizes `frames` whole frames of input->count samples each. A frame holds that many
 * symbols, or channel_length - 1 fewer with `guard`; their outputs follow one another.
 * `known` has a value for every sample, and those of the guard are not used. */
dfbe_status dfbe_equalize(const dfbe_config *config, const dfbe_input *input, size_t frames,
                          int guard, const dfbe_output *output, dfbe_error *error);

#ifdef __cplusplus
}
#endif
#endif
