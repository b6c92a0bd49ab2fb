/* Calls an exported 16-bit canceller as firmware would. Two files stand in for the converters. */
#include <math.h>
#include <stdio.h>

#define SDRSIC_HEADER_ONLY
#include "model.c"

enum { BLOCK = 8192 };

static double energy(const sdrsic_sample *samples) {
    double sum = 0;
    for (int n = 0; n < BLOCK; n++) sum += pow(samples[n].re, 2) + pow(samples[n].im, 2);
    return sum;
}

int main(int argc, char **argv) {
    static sdrsic_state state;
    static sdrsic_sample tx[BLOCK], rx[BLOCK], residual[BLOCK];
    FILE *dac = argc == 3 ? fopen(argv[1], "rb") : NULL, *adc = dac ? fopen(argv[2], "rb") : NULL;
    if (!adc) return fputs("usage: firmware TX.ci16 RX.ci16\n", stderr), 2;

    sdrsic_init(&state);
    while (fread(tx, sizeof tx, 1, dac) && fread(rx, sizeof rx, 1, adc)) {
        sdrsic_process(&state, tx, rx, residual, BLOCK);
        printf("removed %.1f dB\n", 10 * log10(energy(rx) / energy(residual)));
    }
    return 0;
}
