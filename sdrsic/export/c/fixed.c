/* Arithmetic in integers. Samples and weights have SDRSIC_BITS bits, and rows SDRSIC_ROW_BITS.
   Both saturate. A sum keeps `guard` more bits until it is complete. */
typedef char sdrsic_needs_an_arithmetic_right_shift[(int64_t)-2 >> 1 == -1 ? 1 : -1];

#define SDRSIC_FULL ((sdrsic_wide)1 << (SDRSIC_BITS - 1))
#define SDRSIC_ROW_FULL ((sdrsic_wide)1 << (SDRSIC_ROW_BITS - 1))
#define SDRSIC_WIDEN (1 << (SDRSIC_ROW_BITS - SDRSIC_BITS))

static sdrsic_wide held(sdrsic_wide value, sdrsic_wide low, sdrsic_wide high) {
    return value < low ? low : value > high ? high : value;
}

static sdrsic_wide rounded(sdrsic_wide value, int shift) {
    return (value + ((sdrsic_wide)1 << shift >> 1)) >> shift;
}

static sdrsic_word narrow(sdrsic_wide total, int guard) {
    return (sdrsic_word)held(rounded(total, guard), -SDRSIC_ROW_FULL, SDRSIC_ROW_FULL - 1);
}

static sdrsic_word from_tx(sdrsic_real value, int reference) {
    (void)reference;
    return narrow((sdrsic_wide)value * SDRSIC_WIDEN, 0);
}

static sdrsic_real subtract(sdrsic_real heard, sdrsic_word estimate) {
    sdrsic_wide left = (sdrsic_wide)heard * SDRSIC_WIDEN - estimate;
    left = rounded(left, SDRSIC_ROW_BITS - SDRSIC_BITS);
    return (sdrsic_real)held(left, -SDRSIC_FULL, SDRSIC_FULL - 1);
}

static void add_term(sdrsic_wide *restrict totals, sdrsic_term term, const sdrsic_word *rows,
                     int count) {
    sdrsic_wide coefficient = term.coefficient;
    if (term.b < 0)
        for (int n = 0; n < count; n++) totals[n] += coefficient * rows[term.a + n] >> term.shift;
    else
        for (int n = 0; n < count; n++)
            totals[n] += coefficient * rows[term.a + n] * rows[term.b + n] >> term.shift;
}

/* The nearest integer, found a bit at a time with no multiplication. */
static sdrsic_wide root(sdrsic_wide square) {
    sdrsic_wide result = 0;
    for (int shift = 2 * SDRSIC_ROW_BITS - 2; shift >= 0; shift -= 2) {
        sdrsic_wide bit = (sdrsic_wide)1 << shift, fits = -(sdrsic_wide)(square >= result + bit);
        square -= (result + bit) & fits;
        result = (result >> 1) + (bit & fits);
    }
    return result + (square > result);
}

static sdrsic_wide interpolated(const sdrsic_word *table, sdrsic_wide position, int fraction_bits) {
    sdrsic_wide piece = position >> fraction_bits, fraction = position - (piece << fraction_bits);
    sdrsic_wide rise = (sdrsic_wide)table[piece + 1] - table[piece];
    return table[piece] + rounded(rise * fraction, fraction_bits);
}

static sdrsic_wide curve(const sdrsic_step *step, sdrsic_wide amplitude) {
    return interpolated(step->numbers, amplitude, SDRSIC_ROW_BITS - 1 - SDRSIC_TABLE_BITS);
}

static sdrsic_wide carrier(const sdrsic_step *step, uint64_t phase) {
    return interpolated(step->numbers, (sdrsic_wide)(phase >> (64 - SDRSIC_TABLE_BITS - 16)), 16);
}

/* The energy is rounded up to a power of two, so that dividing by it is a shift. */
static void follow(sdrsic_state *state) {
    sdrsic_wide energy = state->energy > SDRSIC_LEAST_ENERGY ? state->energy : SDRSIC_LEAST_ENERGY;
    sdrsic_wide most = SDRSIC_ROW_FULL << SDRSIC_GUARD_BITS;
    int scale = 0;
    while (energy >> scale) scale++;
    for (int k = 0; k < 4; k++) {
        int shift = SDRSIC_TRACK_SHIFT + (k < 2 ? scale + 16 - SDRSIC_GAIN_FRACTION_BITS : 0);
        sdrsic_wide factor = k < 2 ? (sdrsic_wide)1 << 16 : (1 << SDRSIC_GUARD_BITS) / SDRSIC_CHUNK;
        state->tracked[k] += rounded(state->errors[k] * SDRSIC_WIDEN * factor, shift);
        state->tracked[k] = held(state->tracked[k], -most, most);
    }
}
