/* Arithmetic in single precision, in the units of the recording. */
#include <math.h>

static sdrsic_word from_tx(sdrsic_real value, int reference) {
    static const float scales[] = {SDRSIC_TX_SCALES};
    return value * scales[reference];
}

static sdrsic_real subtract(sdrsic_real heard, sdrsic_word estimate) { return heard - estimate; }

static sdrsic_word narrow(sdrsic_wide total, int guard) {
    (void)guard;
    return total;
}

static void add_term(sdrsic_wide *restrict totals, sdrsic_term term, const sdrsic_word *rows,
                     int count) {
    if (term.b < 0)
        for (int n = 0; n < count; n++) totals[n] += term.coefficient * rows[term.a + n];
    else
        for (int n = 0; n < count; n++)
            totals[n] += term.coefficient * rows[term.a + n] * rows[term.b + n];
}

static sdrsic_wide root(sdrsic_wide square) { return sqrtf(square); }

/* `numbers` holds 1 / peak, the two coefficients of the tail, then the Chebyshev series. */
static sdrsic_wide curve(const sdrsic_step *step, sdrsic_wide amplitude) {
    const float *numbers = step->numbers;
    float r = amplitude * numbers[0], t = r < 1 ? r + r - 1 : 1, next = 0, after = 0;
    for (int k = step->number_count - 1; k > 3; k--) {
        float term = numbers[k] + (t + t) * next - after;
        after = next;
        next = term;
    }
    float series = numbers[3] + t * next - after;
    return r > 1 ? series + numbers[1] * (r * r - 1) + numbers[2] * (1 / r - 1) : series;
}

static sdrsic_wide carrier(const sdrsic_step *step, uint64_t phase) {
    float angle = (float)(phase >> 40) * (6.28318531f / (1L << 24));
    return step->which ? sinf(angle) : cosf(angle);
}

static void follow(sdrsic_state *state) {
    float energy = state->energy > SDRSIC_LEAST_ENERGY ? state->energy : SDRSIC_LEAST_ENERGY;
    /* One sample that is not a number must not spoil all that follow. */
    if (!isfinite(state->errors[0] + state->errors[1] + state->energy)) return;
    for (int k = 0; k < 4; k++)
        state->tracked[k] +=
            state->errors[k] / (k < 2 ? energy : SDRSIC_CHUNK) / (1L << SDRSIC_TRACK_SHIFT);
}
