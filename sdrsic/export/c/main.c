#ifdef SDRSIC_MAIN
#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { BLOCK = 4096, REFERENCES = SDRSIC_REFERENCES };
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
static const double tx_full_scales[] = {SDRSIC_TX_FULL_SCALE};

static sdrsic_real from_file(float value, double full_scale) {
    double word = rint(value / full_scale * SDRSIC_FULL);
    if (word >= -SDRSIC_FULL && word < SDRSIC_FULL) return (sdrsic_real)word;
    saturated++;
    return (sdrsic_real)(word < 0 ? -SDRSIC_FULL : SDRSIC_FULL - 1);
}

static float to_file(sdrsic_real word) { return (float)(word * SDRSIC_RX_FULL_SCALE / SDRSIC_FULL); }

static int check(const char *path) {
    FILE *file = opened(path, "r");
    char line[512];
    long samples = 0, wrong = 0;
    sdrsic_init(&state);
    while (fgets(line, sizeof line, file)) {
        sdrsic_sample given[REFERENCES + 2], residual; /* TX, RX, and the right residual. */
        char *at = line, *end;
        if (line[0] == '/') continue;
        for (int k = 0; k < 2 * (REFERENCES + 2); k++, at = end) {
            sdrsic_wide raw = (sdrsic_wide)(strtoul(at, &end, 16) ^ SDRSIC_FULL);
            if (end == at) fail(path, "a line has too few words in hex");
            *(k % 2 ? &given[k / 2].im : &given[k / 2].re) = (sdrsic_real)(raw - SDRSIC_FULL);
        }
        sdrsic_process(&state, given, given + REFERENCES, &residual, 1);
        wrong += residual.re != given[REFERENCES + 1].re || residual.im != given[REFERENCES + 1].im;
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

typedef struct { const char *path; FILE *file; int channels; } stream;

/* Returns how many samples the file still had. Silence fills the rest of the block. */
static size_t read_block(stream in, int loop, float pairs[][2]) {
    size_t frame = (size_t)in.channels * sizeof pairs[0], size = BLOCK * frame;
    size_t bytes = fread(pairs, 1, size, in.file), more = 1;
    while (loop && bytes < size && more > 0) {
        rewind(in.file);
        bytes += more = fread((char *)pairs + bytes, 1, size - bytes, in.file);
    }
    if (ferror(in.file)) fail(in.path, strerror(errno));
    if (bytes % frame) fail(in.path, "it ends inside a sample; is it complex float32?");
    memset((char *)pairs + bytes, 0, size - bytes);
    return bytes / frame;
}

/* From a file for each reference, or from one of all. */
static void read_tx(const stream *in, int loop, sdrsic_sample *tx) {
    static float sent[BLOCK * REFERENCES][2];
    for (int k = 0; k < REFERENCES; k++) {
        int channels = in->channels, place = k % channels;
        if (place == 0) read_block(in[k], loop, sent);
        for (int n = 0; n < BLOCK; n++) {
            tx[n * REFERENCES + k].re = from_file(sent[n * channels + place][0], tx_full_scales[k]);
            tx[n * REFERENCES + k].im = from_file(sent[n * channels + place][1], tx_full_scales[k]);
        }
    }
}

/* Returns the residual's energy, and writes it to `out_path`, if given, with the length and the
   index of RX: the latency is taken out. */
static double cancel(const stream *tx_in, stream rx_in, const char *out_path, int loop) {
    static float heard[BLOCK][2];
    static sdrsic_sample tx[BLOCK * REFERENCES], rx[BLOCK];
    FILE *out = out_path ? opened(out_path, "wb") : NULL;
    size_t early = SDRSIC_LATENCY_SAMPLES, owed = 0;
    double energy = 0;
    sdrsic_init(&state);
    saturated = 0;
    while ((owed += read_block(rx_in, 0, heard)) > 0) {
        size_t count = 0;
        read_tx(tx_in, loop, tx);
        for (int n = 0; n < BLOCK; n++) {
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
    return bytes / in.channels / (long)sizeof(float[2]);
}

/* Where RX outlasts TX, TX was either silent or sent in a loop. Trying both tells which. */
static int was_looped(const stream *tx, stream rx) {
    long tx_samples = rewound_samples(*tx), rx_samples = rewound_samples(rx);
    double energies[2];
    if (!tx_samples || !rx_samples || tx_samples + SDRSIC_DELAY_SAMPLES >= rx_samples) return 0;
    for (int loop = 0; loop < 2; loop++) {
        energies[loop] = cancel(tx, rx, NULL, loop);
        for (int k = 0; k < REFERENCES / tx->channels; k++) rewind(tx[k].file);
        rewind(rx.file);
    }
    return energies[1] < energies[0];
}

int main(int argc, char **argv) {
    int tx_files = argc - 3, usable = tx_files == 1 || tx_files == REFERENCES;
    const char *out_path = argv[argc - 1];
    stream in[REFERENCES + 1]; /* TX, then RX. */
#ifdef SDRSIC_BITS
    if (argc == 3 && !strcmp(argv[1], "--check")) return check(argv[2]);
    if (!usable) fprintf(stderr, "usage: %s --check VECTORS.hex\n", argv[0]);
#endif
    if (!usable) {
        fprintf(stderr, "usage: %s TX.cf32 RX.cf32 OUT.cf32\n", argv[0]);
        if (REFERENCES > 1) fprintf(stderr, "TX is %d files, or interleaves them\n", REFERENCES);
        return 2;
    }
    for (int k = 0; k <= tx_files; k++) {
        if (!strcmp(out_path, argv[k + 1]))
            fail(out_path, "that is an input; name another file for the residual");
        in[k].path = argv[k + 1];
        in[k].file = opened(in[k].path, "rb");
        in[k].channels = k < tx_files ? REFERENCES / tx_files : 1;
    }
    int loop = was_looped(in, in[tx_files]);
    cancel(in, in[tx_files], out_path, loop);
    if (loop) fprintf(stderr, "note: TX was sent in a loop, and is repeated to match\n");
    if (saturated) fprintf(stderr, "warning: %ld values reached full scale\n", saturated);
    return 0;
}
#endif /* SDRSIC_MAIN */
