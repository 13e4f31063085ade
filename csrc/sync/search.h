/* The search over delay and carrier offset, from known symbols. */
#ifndef DFBE_SEARCH_H
#define DFBE_SEARCH_H

#include "canceller.h"

enum { MOST_GUESSES = 8 };

typedef struct dfbe_guess {
    int delay; /* the first of the `core` delays that hold the most power */
    int trial; /* the nearest trial offset */
    double frequency;
    bool pinned; /* the offset is to be kept until there are decisions */
    bool close;  /* worth trying even after an earlier guess gave confident decisions */
} dfbe_guess;

typedef struct dfbe_search {
    const dfbe_row_kernels *kernels;
    dfbe_canceller *canceller; /* that rows are read through, or NULL */
    int branches;
    double reach; /* offsets up to this far from the expected one are tried */
    bool may_fade_fast;
    /* For a constellation with a mean, which would correlate with the signal at every delay: the
     * known symbols' mean is taken off them, and zeros count as symbols. */
    bool centres;

    /* What a run was asked. */
    int first, delays; /* the rows that symbol 0 is tried at */
    int core;          /* how many delays are added up to place the channel */
    int spread;        /* the delays at each end that are only there to show weaker paths */
    double expected;
    dfbe_source source;
    const float *known;
    int count;

    /* What it found. */
    double unit[DFBE_MAX_BRANCHES];
    int steps; /* trial offsets on each side of the expected one */
    int sums;  /* coherent ones, whose powers were added up */
    int pilots;
    cplx mean;       /* that was taken off them */
    bool fades;      /* whether short sums had more evidence than long ones */
    double energy;   /* of the known symbols */
    double *power;   /* [trials][branches][delays] */
    double *level;   /* [delays]: the mean power of the samples */
    double evidence; /* of the first guess against noise alone, in nats */
    dfbe_guess guesses[MOST_GUESSES];
    int guess_count;

    /* Scratch. */
    int pitch;
    float *coherent, *piece;
    planes rows;
    double *profile, *sorted;
} dfbe_search;

/* `doppler` is an upper bound. */
void dfbe_search_init(dfbe_search *s, dfbe_arena *memory, const dfbe_row_kernels *kernels,
                      int branches, int most_delays, double reach, double doppler);

/* Lists guesses, likeliest first. `known` is complex, NaN at data. */
void dfbe_search_run(dfbe_search *s, const dfbe_source *source, const float *known, int count);

/* Repeats the last run, whose samples and symbols must still be there. */
void dfbe_search_again(dfbe_search *s);

/* Widens a guess to the delays that stand out near it, from *first to *end. */
void dfbe_search_span(const dfbe_search *s, const dfbe_guess *guess, int *first, int *end);

/* Gives each branch's noise, and the powers of `length` taps from delay `first` on. */
void dfbe_search_powers(const dfbe_search *s, const dfbe_guess *guess, int first, int length,
                        double *powers, double *noise);

/* Whether a constellation's mean has more than 4% of its variance. */
static inline bool dfbe_has_mean(const dfbe_points *points)
{
    return z_norm(z_make(points->mean[0], points->mean[1])) > 0.04;
}

/* A symbol that is known and not a guard. */
static inline bool dfbe_is_pilot(const float *known, ptrdiff_t k)
{
    const float size = fabsf(known[2 * k]) + fabsf(known[2 * k + 1]);
    return size > 0;
}

#endif
