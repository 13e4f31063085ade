/* When the model of the noise is learned. A first window learns it from every fit, so from the
 * pilots before anything is decided. Later ones learn it as they end: each of them while the noise
 * is coloured, and ever fewer while it is white, which then costs next to nothing.
 */
#include "detector.h"

/* The noise is reviewed at once if the SNR has changed by this factor: 1 dB. */
#define CHANGED 1.25
/* With the squared distance between points this many times the noise, no colour of it can cause an
 * error. Fading may take a further 20 dB. */
#define HARMLESS 500.0
#define HARMLESS_IF_FADING 5e4

enum {
    NOTCH_FITS = 4,         /* each leaves about a third of the taps' error */
    LONGEST_NOISE_GAP = 64, /* windows */
    /* Windows. Where clicks are rarer, the surprise that each causes is the cheaper way to it. */
    CLICK_MEMORY = 4
};

void dfbe_detector_restart(dfbe_detector *d)
{
    dfbe_whitening_reset(&d->whitening);
    d->estimator->impropriety = d->reviewed_snr = 0;
    d->estimator->notch.order = 0;
    d->review_gap = d->until_review = 1;
    d->click_windows = 0;
}

/* Returns whether the colour was measured. */
static bool learn(dfbe_detector *d, int rows)
{
    dfbe_estimator *e = d->estimator;
    dfbe_whitening *w = &d->whitening;
    dfbe_learn_impropriety(e, rows);
    if (!e->notch.order &&
        dfbe_total_snr(e) * e->points.least_square >
            e->config.branches * (dfbe_is_steady(e) ? HARMLESS : HARMLESS_IF_FADING)) {
        w->order = -1;
        return false;
    }
    dfbe_learn_whitening(w, rows,
                         dfbe_clamp(d->longest_whitened - e->model.length, 0, w->most_lag));
    cplx correlation[PAST_ROWS + 1] = {{0, 0}};
    if (w->order > 0)
        dfbe_mean_correlation(w, correlation);
    dfbe_design_notch(&e->notch, correlation, w->most_lag);
    return true;
}

/* The first fits took the interferer for noise, which left their taps too rough to decide on. */
static void fit_beneath_notch(dfbe_detector *d)
{
    dfbe_estimator *e = d->estimator;
    for (int round = 0; round < NOTCH_FITS; round++) {
        dfbe_window_compare(e, 0, e->extent);
        dfbe_fit(e, e->extent, 0.1);
        learn(d, e->extent);
    }
    for (int i = 0; i < e->config.branches; i++)
        e->model.reference[i] = lesser(e->model.reference[i], 1.2 * e->model.noise[i]);
}

void dfbe_review_noise(dfbe_detector *d)
{
    dfbe_estimator *e = d->estimator;
    if (d->window != e->windows && d->whitening.order >= 0)
        dfbe_resume_whitening(&d->whitening);
    if (e->model.age == 0 && e->has_fitted && d->fit != e->fits) {
        const bool had_notch = e->notch.order;
        learn(d, e->extent);
        if (e->notch.order && !had_notch)
            fit_beneath_notch(d);
    }
    d->window = e->windows;
    d->fit = e->fits;
}

bool dfbe_finds_clicks(dfbe_detector *d, int from, bool trials)
{
    dfbe_estimator *e = d->estimator;
    if (!d->click_windows && !dfbe_count_clicks(e, e->rows))
        return false;
    const int end =
        dfbe_min(dfbe_round_up(d->to + e->model.first + e->model.length - 1, GROUP), e->rows);
    dfbe_window_decide(e, &d->decided, from, d->to);
    dfbe_window_compare(e, from, end);
    /* Only the rows whose symbols are all decided. */
    const int first = from + e->model.first + (d->continues ? 0 : e->model.length - 1);
    return dfbe_review_clicks(e, first, dfbe_min(d->to + e->model.first, end), trials);
}

void dfbe_detector_settle(dfbe_detector *d, int count, bool lost)
{
    const dfbe_estimator *e = d->estimator;
    d->click_windows =
        dfbe_count_clicks(e, count) ? CLICK_MEMORY : dfbe_max(d->click_windows - 1, 0);
    if (lost || count < GROUP)
        return;
    const double snr = lesser(dfbe_total_snr(e), 1e30);
    const bool changed = snr > CHANGED * d->reviewed_snr || CHANGED * snr < d->reviewed_snr;
    /* In fading, the SNR changes all the time. */
    if (--d->until_review > 0 && !(changed && dfbe_is_steady(e)))
        return;
    if (learn(d, count / GROUP * GROUP))
        dfbe_remember_colour(&d->whitening);
    d->reviewed_snr = snr;
    d->review_gap = d->whitening.order >= 0 ? 1 : dfbe_min(2 * d->review_gap, LONGEST_NOISE_GAP);
    d->until_review = d->review_gap;
}

void dfbe_detector_archive(dfbe_detector *d, dfbe_archive *a)
{
    dfbe_estimator *e = d->estimator;
    dfbe_archive_real(a, &e->impropriety, 0, 1);
    dfbe_archive_int(a, &d->review_gap, 1, LONGEST_NOISE_GAP);
    dfbe_archive_int(a, &d->until_review, 1, LONGEST_NOISE_GAP);
    dfbe_archive_real(a, &d->reviewed_snr, 0, 1e30);
    dfbe_archive_int(a, &d->click_windows, 0, CLICK_MEMORY);
    /* Whitened taps reach symbols before those that the estimator needs. */
    const int lag = d->whitening.most_lag;
    dfbe_archive_array(a, e->soft.known - 2 * (e->config.bound + lag), true, 2 * (size_t)lag, 1e6,
                       false);
    dfbe_notch_archive(&e->notch, a);
    dfbe_whitening_archive(&d->whitening, a);
}
