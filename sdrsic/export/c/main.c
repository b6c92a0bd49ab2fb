#ifdef SDRSIC_MAIN
#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { BLOCK = 4096 };
static sdrsic_state state;
static long saturated;

static void fail(const char *path, const char *reason) {
    fprintf(stderr, "error: %s: %s\n", path, reason);
    exit(2);
}

static FILE *opened(const char *path, const char *mode) {
    FILE *file = fopen(path, mode);
    if (!file) fail(path, strerror(errno));
    return file;
}

#ifdef SDRSIC_BITS
static sdrsic_real from_file(float value, double full_scale) {
    double word = rint(value / full_scale * SDRSIC_FULL);
    if (word >= -SDRSIC_FULL && word < SDRSIC_FULL) return (sdrsic_real)word;
    saturated++;
    return (sdrsic_real)(word < 0 ? -SDRSIC_FULL : SDRSIC_FULL - 1);
}

static float to_file(sdrsic_real word) { return (float)(word * SDRSIC_RX_FULL_SCALE / SDRSIC_FULL); }

static int check(const char *path) {
    FILE *file = opened(path, "r");
    char line[256];
    long samples = 0, wrong = 0;
    sdrsic_init(&state);
    while (fgets(line, sizeof line, file)) {
        unsigned long raw[6];
        sdrsic_real words[6];
        if (line[0] == '/') continue;
        if (sscanf(line, "%lx %lx %lx %lx %lx %lx", raw, raw + 1, raw + 2, raw + 3, raw + 4,
                   raw + 5) != 6)
            fail(path, "a line is not six words in hex");
        for (int k = 0; k < 6; k++)
            words[k] = (sdrsic_real)((sdrsic_wide)(raw[k] ^ SDRSIC_FULL) - SDRSIC_FULL);
        sdrsic_sample tx = {words[0], words[1]}, rx = {words[2], words[3]}, residual;
        sdrsic_process(&state, &tx, &rx, &residual, 1);
        wrong += residual.re != words[4] || residual.im != words[5];
        samples++;
    }
    fclose(file);
    printf("%ld of %ld samples differ\n", wrong, samples);
    return wrong > 0 || samples == 0;
}
#else
#define from_file(value, full_scale) (value)
#define to_file(value) (value)
#endif

typedef struct { const char *path; FILE *file; } stream;

/* Returns how many samples the file still had. Silence fills the rest of the block. */
static size_t read_block(stream in, int loop, float pairs[BLOCK][2]) {
    size_t size = BLOCK * sizeof pairs[0], bytes = fread(pairs, 1, size, in.file), more = 1;
    while (loop && bytes < size && more > 0) {
        rewind(in.file);
        bytes += more = fread((char *)pairs + bytes, 1, size - bytes, in.file);
    }
    if (ferror(in.file)) fail(in.path, strerror(errno));
    if (bytes % sizeof pairs[0]) fail(in.path, "it ends inside a sample; is it complex float32?");
    memset((char *)pairs + bytes, 0, size - bytes);
    return bytes / sizeof pairs[0];
}

/* Returns the residual's energy, and writes it to `out_path`, if given, with the length and the
   index of RX: the latency is taken out. */
static double cancel(stream tx_in, stream rx_in, const char *out_path, int loop) {
    static float sent[BLOCK][2], heard[BLOCK][2];
    static sdrsic_sample tx[BLOCK], rx[BLOCK];
    FILE *out = out_path ? opened(out_path, "wb") : NULL;
    size_t early = SDRSIC_LATENCY_SAMPLES, owed = 0;
    double energy = 0;
    sdrsic_init(&state);
    saturated = 0;
    while ((owed += read_block(rx_in, 0, heard)) > 0) {
        size_t count = 0;
        read_block(tx_in, loop, sent);
        for (int n = 0; n < BLOCK; n++) {
            tx[n].re = from_file(sent[n][0], SDRSIC_TX_FULL_SCALE);
            tx[n].im = from_file(sent[n][1], SDRSIC_TX_FULL_SCALE);
            rx[n].re = from_file(heard[n][0], SDRSIC_RX_FULL_SCALE);
            rx[n].im = from_file(heard[n][1], SDRSIC_RX_FULL_SCALE);
        }
        sdrsic_process(&state, tx, rx, rx, BLOCK);
        for (int n = 0; n < BLOCK && count < owed; n++) {
            if (early > 0) {
                early--;
                continue;
            }
            energy += (double)rx[n].re * rx[n].re + (double)rx[n].im * rx[n].im;
            heard[count][0] = to_file(rx[n].re);
            heard[count++][1] = to_file(rx[n].im);
        }
        if (out && fwrite(heard, sizeof heard[0], count, out) != count)
            fail(out_path, strerror(errno));
        owed -= count;
    }
    if (out && fclose(out)) fail(out_path, strerror(errno));
    return energy;
}

/* Goes back to the start. A pipe cannot, and has no length. */
static long rewound_samples(stream in) {
    if (fseek(in.file, 0, SEEK_END)) return 0;
    long bytes = ftell(in.file);
    rewind(in.file);
    return bytes / (long)sizeof(float[2]);
}

/* Where RX outlasts TX, TX was either silent or sent in a loop. Trying both tells which. */
static int was_looped(stream tx, stream rx) {
    long tx_samples = rewound_samples(tx), rx_samples = rewound_samples(rx);
    double energies[2];
    if (!tx_samples || !rx_samples || tx_samples + SDRSIC_DELAY_SAMPLES >= rx_samples) return 0;
    for (int loop = 0; loop < 2; loop++) {
        energies[loop] = cancel(tx, rx, NULL, loop);
        rewind(tx.file);
        rewind(rx.file);
    }
    return energies[1] < energies[0];
}

int main(int argc, char **argv) {
#ifdef SDRSIC_BITS
    if (argc == 3 && !strcmp(argv[1], "--check")) return check(argv[2]);
    if (argc != 4) fprintf(stderr, "usage: %s --check VECTORS.hex\n", argv[0]);
#endif
    if (argc != 4) return fprintf(stderr, "usage: %s TX.cf32 RX.cf32 OUT.cf32\n", argv[0]), 2;
    if (!strcmp(argv[3], argv[1]) || !strcmp(argv[3], argv[2]))
        fail(argv[3], "that is an input; name another file for the residual");
    stream tx = {argv[1], opened(argv[1], "rb")}, rx = {argv[2], opened(argv[2], "rb")};
    int loop = was_looped(tx, rx);
    cancel(tx, rx, argv[3], loop);
    if (loop) fprintf(stderr, "note: TX was sent in a loop, and is repeated to match\n");
    if (saturated) fprintf(stderr, "warning: %ld values reached full scale\n", saturated);
    return 0;
}
#endif /* SDRSIC_MAIN */
