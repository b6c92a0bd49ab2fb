/* A self-interference canceller in C99, written by sdrsic $version.

$summary

       static sdrsic_state state;
       sdrsic_init(&state);
       sdrsic_process(&state, tx, rx, residual, count);    for each block, of any length

   It allocates nothing. Compile this file once; other files that call it include it after
   `#define SDRSIC_HEADER_ONLY`. To try it on files of complex float32 samples:

       cc -O3 -DSDRSIC_MAIN this.c -lm && ./a.out TX.cf32 RX.cf32 OUT.cf32

   With several references, give a TX file for each, or one that interleaves them.
*/
#ifndef SDRSIC_CANCELLER
#define SDRSIC_CANCELLER

#include <stddef.h>
#include <stdint.h>

/* How far RX lags TX. Define it yourself where that differs from the recording's. */
#ifndef SDRSIC_DELAY_SAMPLES
#define SDRSIC_DELAY_SAMPLES ($delay_samples)
#endif
/* The trackers, if any, go 2^-this of the way once a chunk. More is slower and quieter. */
#ifndef SDRSIC_TRACK_SHIFT
#define SDRSIC_TRACK_SHIFT $track_shift
#endif

$definitions

/* TX waits this long for RX. If the model reads TX ahead of RX, it is RX that waits. */
#define SDRSIC_SKEW (SDRSIC_DELAY_SAMPLES + SDRSIC_FIRST_LAG)
#define SDRSIC_WAIT (SDRSIC_SKEW < 0 ? -SDRSIC_SKEW : SDRSIC_SKEW)
#define SDRSIC_WAITING (SDRSIC_SKEW < 0 ? SDRSIC_WAIT : SDRSIC_WAIT * SDRSIC_REFERENCES)
/* residual[n] belongs to rx[n - SDRSIC_LATENCY_SAMPLES]. */
#define SDRSIC_LATENCY_SAMPLES (SDRSIC_SKEW < 0 ? -SDRSIC_SKEW : 0)

typedef $real sdrsic_real;
typedef struct { sdrsic_real re, im; } sdrsic_sample;
typedef $word sdrsic_word; /* Of a row, inside. */
typedef $wide sdrsic_wide; /* Of a sum. */

typedef struct {
    int frozen; /* Set it to hold the trackers, as while the far end is strong. */

    sdrsic_word rows[SDRSIC_ROW_WORDS]; /* Each signal's past, then its present chunk. */
    int filled;                         /* How much of that chunk has come. */
    sdrsic_sample waiting[SDRSIC_WAITING + 1];
    long oldest, warming_samples;
    uint64_t phase;         /* Of the carrier offset; 2^64 is a cycle. */
    sdrsic_wide tracked[4]; /* Gain and DC, real part first. */
    sdrsic_wide errors[4], energy;
} sdrsic_state;

void sdrsic_init(sdrsic_state *state);
/* Sample n of reference k is tx[n * SDRSIC_REFERENCES + k].
   `residual` may be `rx` itself. However a stream is cut into blocks, the result is the same. */
void sdrsic_process(sdrsic_state *state, const sdrsic_sample *tx, const sdrsic_sample *rx,
                    sdrsic_sample *residual, size_t count);

#ifndef SDRSIC_HEADER_ONLY
#include <string.h>

/* The model is a list of steps. Each fills one row of real numbers from the rows before it. */
typedef enum { INPUT, SUM, ROOT, CURVE, CLIP, GATE, CARRIER, TRACKED } sdrsic_kind;

/* coefficient * rows[a], and times rows[b] unless b is -1. In integers, shifted right. */
typedef struct { sdrsic_word coefficient; int a, b, shift; } sdrsic_term;

typedef struct {
    sdrsic_kind kind;
    int row, which, guard, term_count, number_count;
    sdrsic_wide bias;
    const sdrsic_term *terms;
    const sdrsic_word *numbers;
} sdrsic_step;

$arithmetic
static const sdrsic_step steps[] = {
$steps
};
enum { STEPS = sizeof steps / sizeof steps[0] };

static sdrsic_sample exchange(sdrsic_state *state, sdrsic_sample newest) {
    state->waiting[state->oldest] = newest;
    state->oldest = state->oldest == SDRSIC_WAITING ? 0 : state->oldest + 1;
    return state->waiting[state->oldest];
}

static void run_step(const sdrsic_state *state, const sdrsic_step *step, sdrsic_word *rows,
                     int count) {
    sdrsic_wide totals[SDRSIC_CHUNK];
    sdrsic_word *out = rows + step->row;
    for (int n = 0; n < count; n++)
        totals[n] = step->kind == TRACKED ? state->tracked[step->which] : step->bias;
    for (int k = 0; k < step->term_count; k++) add_term(totals, step->terms[k], rows, count);

    if (step->kind == ROOT)
        for (int n = 0; n < count; n++) totals[n] = root(totals[n]);
    if (step->kind == CURVE)
        for (int n = 0; n < count; n++) totals[n] = curve(step, totals[n]);
    if (step->kind == CLIP)
        for (int n = 0; n < count; n++)
            totals[n] = totals[n] < step->numbers[0]   ? step->numbers[0]
                        : totals[n] > step->numbers[1] ? step->numbers[1]
                                                       : totals[n];
    if (step->kind == GATE)
        for (int n = 0; n < count; n++) totals[n] = totals[n] > step->numbers[0] ? step->numbers[1] : 0;
    if (step->kind == CARRIER)
        for (int n = 0; n < count; n++)
            totals[n] = carrier(step, state->phase + (uint64_t)n * SDRSIC_TURN);
    for (int n = 0; n < count; n++) out[n] = narrow(totals[n], step->guard);
}

/* What the trackers learn from: the residual along the estimate, across it, and by itself. */
static void gather(sdrsic_state *state, const sdrsic_word *rows, const sdrsic_sample *residual,
                   int count) {
    for (int n = 0; n < count; n++) {
        sdrsic_wide re = rows[SDRSIC_UNTRACKED_RE + n], im = rows[SDRSIC_UNTRACKED_IM + n];
        state->errors[0] += residual[n].re * re + residual[n].im * im;
        state->errors[1] += residual[n].im * re - residual[n].re * im;
        state->errors[2] += residual[n].re;
        state->errors[3] += residual[n].im;
        state->energy += re * re + im * im;
    }
}

static void end_chunk(sdrsic_state *state) {
    if (state->warming_samples > 0) state->warming_samples -= SDRSIC_CHUNK;
    else if (SDRSIC_TRACK && !state->frozen) follow(state);
    memset(state->errors, 0, sizeof state->errors);
    state->energy = 0;
    /* The rows lie end to end, so one move turns every present into a past. */
    memmove(state->rows, state->rows + SDRSIC_CHUNK,
            (SDRSIC_ROW_WORDS - SDRSIC_CHUNK) * sizeof(sdrsic_word));
    state->filled = 0;
}

void sdrsic_process(sdrsic_state *state, const sdrsic_sample *tx, const sdrsic_sample *rx,
                    sdrsic_sample *residual, size_t count) {
    while (count > 0) {
        int room = SDRSIC_CHUNK - state->filled, now = count < (size_t)room ? (int)count : room;
        sdrsic_word *rows = state->rows + state->filled;
        for (int n = 0; n < now; n++)
            for (int k = 0; k < SDRSIC_REFERENCES; k++, tx++) {
                sdrsic_sample sent = SDRSIC_SKEW > 0 ? exchange(state, *tx) : *tx;
                rows[steps[2 * k].row + n] = from_tx(sent.re, k);
                rows[steps[2 * k + 1].row + n] = from_tx(sent.im, k);
            }
        for (int k = 2 * SDRSIC_REFERENCES; k < STEPS; k++) run_step(state, &steps[k], rows, now);
        for (int n = 0; n < now; n++) {
            sdrsic_sample heard = SDRSIC_SKEW < 0 ? exchange(state, rx[n]) : rx[n];
            residual[n].re = subtract(heard.re, rows[SDRSIC_ESTIMATE_RE + n]);
            residual[n].im = subtract(heard.im, rows[SDRSIC_ESTIMATE_IM + n]);
        }
        if (SDRSIC_TRACK) gather(state, rows, residual, now);
        state->phase += (uint64_t)now * SDRSIC_TURN;
        state->filled += now;
        if (state->filled == SDRSIC_CHUNK) end_chunk(state);
        rx += now, residual += now, count -= (size_t)now;
    }
}

void sdrsic_init(sdrsic_state *state) {
    sdrsic_sample silence[SDRSIC_CHUNK * SDRSIC_REFERENCES] = {{0, 0}}, unused[SDRSIC_CHUNK];
    memset(state, 0, sizeof *state);
    for (int k = 0; k < STEPS; k++)
        if (steps[k].kind == TRACKED) state->tracked[steps[k].which] = steps[k].bias;
    /* Silence leaves more than zeros in the rows: a curve has a gain there too. */
    state->warming_samples = SDRSIC_SPAN;
    while (state->warming_samples > 0) sdrsic_process(state, silence, silence, unused, SDRSIC_CHUNK);
    state->warming_samples = SDRSIC_WAIT + SDRSIC_SPAN;
    state->phase = 0 - (uint64_t)SDRSIC_LATENCY_SAMPLES * SDRSIC_TURN;
}

$main
#endif /* SDRSIC_HEADER_ONLY */
#endif /* SDRSIC_CANCELLER */
