/* The loops that must not go through Python: liquid-dsp's LMS, and the core's multiply-add limit. */
#include <complex.h>
#include <liquid/liquid.h>

void liquid_lms(unsigned weights, long samples, const float complex *tx, const float complex *rx,
                float complex *residual) {
    eqlms_cccf filter = eqlms_cccf_create(NULL, weights);
    eqlms_cccf_set_bw(filter, 0.2f);
    for (long n = 0; n < samples; n++) {
        float complex estimate;
        eqlms_cccf_push(filter, tx[n]);
        eqlms_cccf_execute(filter, &estimate);
        eqlms_cccf_step(filter, rx[n], estimate);
        residual[n] = rx[n] - estimate;
    }
    eqlms_cccf_destroy(filter);
}

typedef float floats __attribute__((vector_size(32)));

/* 96 multiply-adds a round, in enough independent chains to hide their latency. */
float multiply_adds(long rounds, float factor, float offset) {
    floats chains[12], total = {0};
    for (int k = 0; k < 12; k++) chains[k] = total + (float)k;
    for (long round = 0; round < rounds; round++)
#pragma GCC unroll 12
        for (int k = 0; k < 12; k++) chains[k] = chains[k] * factor + offset;
    for (int k = 0; k < 12; k++) total += chains[k];
    return total[0] + total[7];
}
