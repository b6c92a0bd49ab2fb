/* The loops that must not go through Python: two LMS filters. */
#include <complex.h>
#include <liquid/liquid.h>

/* WEIGHTS comes from the command line: as a constant, it lets the loops unroll. */

/* The textbook LMS, as one would write it for the compiler to vectorise: no intrinsics, and every
   weight moves at every sample. TX starts WEIGHTS - 1 samples before RX. */
void plain_lms(long samples, float step, const float *restrict tx_re, const float *restrict tx_im,
               const float complex *restrict rx, float complex *restrict residual) {
    float w_re[WEIGHTS] = {0}, w_im[WEIGHTS] = {0};
    for (long n = 0; n < samples; n++) {
        const float *x_re = tx_re + n, *x_im = tx_im + n;
        float y_re = 0, y_im = 0;
        for (int k = 0; k < WEIGHTS; k++) {
            y_re += w_re[k] * x_re[k] - w_im[k] * x_im[k];
            y_im += w_re[k] * x_im[k] + w_im[k] * x_re[k];
        }
        float e_re = crealf(rx[n]) - y_re, e_im = cimagf(rx[n]) - y_im;
        residual[n] = CMPLXF(e_re, e_im);
        e_re *= step;
        e_im *= step;
        for (int k = 0; k < WEIGHTS; k++) {
            w_re[k] += e_re * x_re[k] + e_im * x_im[k];
            w_im[k] += e_im * x_re[k] - e_re * x_im[k];
        }
    }
}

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
