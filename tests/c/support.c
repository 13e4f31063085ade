#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"

int failures;
char context[128];
long allocations, failing_allocation = -1;

void *__real_malloc(size_t size);
void *__real_calloc(size_t count, size_t size);

void *__wrap_malloc(size_t size)
{
    return allocations++ == failing_allocation ? NULL : __real_malloc(size);
}

void *__wrap_calloc(size_t count, size_t size)
{
    return allocations++ == failing_allocation ? NULL : __real_calloc(count, size);
}

double uniform(void)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (double)(state >> 11) / 9007199254740992.0;
}

static double gaussian(void)
{
    const double radius = sqrt(-log(1 - uniform()));
    return radius * cos(6.283185307179586 * uniform());
}

size_t real_size(const dfbe_config *config) { return config->precision == DFBE_FLOAT ? 4 : 8; }

double real_at(const dfbe_config *config, const void *array, size_t index)
{
    return real_size(config) == 4 ? ((const float *)array)[index] : ((const double *)array)[index];
}

void set_real(const dfbe_config *config, void *array, size_t index, double value)
{
    if (real_size(config) == 4)
        ((float *)array)[index] = (float)value;
    else
        ((double *)array)[index] = value;
}

static int fill_points(double *points, point_set set)
{
    static const double irregular[] = {0, 0, 1.5, 0.25, -0.25, 1.25, 1.75, 1.5};
    const int count = set == PSK8 ? 8 : set == QAM16 ? 16 : 4, side = set == QAM16 ? 4 : 2;
    for (int i = 0; i < 2 * count; i++)
        if (set == IRREGULAR)
            points[i] = irregular[i];
        else if (set == PSK8)
            points[i] = i % 2 ? sin(i / 2 * atan(1)) : cos(i / 2 * atan(1));
        else
            points[i] = (i % 2 ? i / 2 % side : i / 2 / side) - (side - 1) / 2.0;
    return count;
}

void link_create(test_link *link, dfbe_config config, point_set points, size_t count, double noise)
{
    const size_t length = (size_t)config.channel_length, branches = (size_t)config.branches;
    const size_t size = real_size(&config);
    config.point_count = fill_points(link->points, points);
    config.points = link->points;
    void *samples = malloc(count * branches * 2 * size), *known = malloc(count * 2 * size);
    void *taps = malloc(count * branches * length * 2 * size);
    void *noise_var = malloc(count * branches * size);
    double *start = malloc(branches * length * 2 * sizeof *start);
    link->sent = malloc(count * sizeof *link->sent);
    for (size_t i = 0; i < branches * length * 2; i++) /* the first tap leads, the others decay */
        start[i] = i % (2 * length) < 2 ? 0.7 : gaussian() / (double)(2 + i % (2 * length));

    for (size_t n = 0; n < count; n++) {
        link->sent[n] = (int32_t)(uniform() * config.point_count);
        for (size_t part = 0; part < 2; part++)
            set_real(&config, known, 2 * n + part,
                     n % 37 < 3 ? link->points[2 * link->sent[n] + part] : NAN);
        for (size_t b = 0; b < branches; b++) {
            const size_t row = n * branches + b;
            double re = sqrt(noise) * gaussian(), im = sqrt(noise) * gaussian();
            for (size_t l = 0; l < length; l++) {
                const double *tap = start + 2 * (b * length + l), turn = 0.002 * (double)(n * l);
                const double x = tap[0] * cos(turn) - tap[1] * sin(turn);
                const double y = tap[0] * sin(turn) + tap[1] * cos(turn);
                set_real(&config, taps, 2 * (row * length + l), x);
                set_real(&config, taps, 2 * (row * length + l) + 1, y);
                if (l <= n) {
                    const double *symbol = link->points + 2 * link->sent[n - l];
                    re += x * symbol[0] - y * symbol[1];
                    im += x * symbol[1] + y * symbol[0];
                }
            }
            set_real(&config, samples, 2 * row, re);
            set_real(&config, samples, 2 * row + 1, im);
            set_real(&config, noise_var, row, noise * (1 + 0.1 * uniform()));
        }
    }
    free(start);
    link->config = config;
    link->input = (dfbe_input){.size = sizeof(dfbe_input),
                               .count = count,
                               .samples = samples,
                               .taps = taps,
                               .noise_var = noise_var,
                               .known = known,
                               .per_sample = DFBE_TAPS | DFBE_NOISE_VAR};
}

void link_destroy(test_link *link)
{
    free((void *)link->input.samples);
    free((void *)link->input.taps);
    free((void *)link->input.noise_var);
    free((void *)link->input.known);
    free(link->sent);
}

dfbe_input link_slice(const test_link *link, size_t first, size_t count)
{
    const size_t size = real_size(&link->config), row = size * (size_t)link->config.branches;
    dfbe_input input = link->input;
    input.count = count;
    input.samples = (const char *)input.samples + first * 2 * row;
    input.taps = (const char *)input.taps + first * 2 * row * (size_t)link->config.channel_length;
    input.noise_var = (const char *)input.noise_var + first * row;
    input.known = (const char *)input.known + first * 2 * size;
    if (link->config.training)
        input.taps = input.noise_var = NULL;
    return input;
}

size_t bits_per_symbol(const dfbe_config *config)
{
    return (size_t)lround(log2(config->point_count));
}

dfbe_output output_create(const dfbe_config *config, size_t capacity)
{
    const size_t size = real_size(config), bits = capacity * bits_per_symbol(config);
    const bool has_llr = !config->method || strcmp(config->method, "mlse");
    return (dfbe_output){.size = sizeof(dfbe_output),
                         .capacity = capacity,
                         .symbols = malloc(capacity * 2 * size),
                         .indices = malloc(capacity * 4),
                         .bits = malloc(bits),
                         .soft = malloc(capacity * 2 * size),
                         .sinr = malloc(capacity * size),
                         .llr = has_llr ? malloc(bits * size) : NULL};
}

dfbe_output output_from(const dfbe_config *config, dfbe_output output, size_t first)
{
    const size_t size = real_size(config);
    output.capacity -= first;
    output.symbols = (char *)output.symbols + first * 2 * size;
    output.indices += first;
    output.bits += first * bits_per_symbol(config);
    output.soft = (char *)output.soft + first * 2 * size;
    output.sinr = (char *)output.sinr + first * size;
    if (output.llr)
        output.llr = (char *)output.llr + first * bits_per_symbol(config) * size;
    return output;
}

bool outputs_equal(const dfbe_config *config, const dfbe_output *a, const dfbe_output *b)
{
    const size_t count = a->capacity, size = real_size(config);
    return !memcmp(a->symbols, b->symbols, count * 2 * size) &&
           !memcmp(a->indices, b->indices, count * 4) &&
           !memcmp(a->bits, b->bits, count * bits_per_symbol(config)) &&
           (!a->llr || !memcmp(a->llr, b->llr, count * bits_per_symbol(config) * size)) &&
           !memcmp(a->soft, b->soft, count * 2 * size) && !memcmp(a->sinr, b->sinr, count * size);
}

static bool close_at(const dfbe_config *config, const void *a, const void *b, size_t i,
                     double bound)
{
    return fabs(real_at(config, a, i) - real_at(config, b, i)) <= bound;
}

bool outputs_agree(const dfbe_config *config, const dfbe_output *a, const dfbe_output *b,
                   double tolerance)
{
    const size_t bits = bits_per_symbol(config);
    bool agree = true;
    for (size_t k = 0; k < a->capacity; k++) {
        const double sinr = real_at(config, b->sinr, k);
        agree &= a->indices[k] == b->indices[k] &&
                 close_at(config, a->sinr, b->sinr, k, tolerance * sinr);
        for (size_t i = 2 * k; i < 2 * k + 2; i++)
            agree &= close_at(config, a->soft, b->soft, i, tolerance);
        for (size_t i = bits * k; a->llr && i < bits * (k + 1); i++)
            agree &= close_at(config, a->llr, b->llr, i,
                              tolerance * (sinr + fabs(real_at(config, b->llr, i))));
    }
    return agree;
}

void output_destroy(dfbe_output *output)
{
    free(output->symbols);
    free(output->indices);
    free(output->bits);
    free(output->soft);
    free(output->sinr);
    free(output->llr);
}
