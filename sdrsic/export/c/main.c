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

/* Returns how many samples the file still had. Silence fills the rest of the block. */
static size_t read_block(FILE *file, const char *path, int loop, float pairs[BLOCK][2]) {
    size_t size = BLOCK * sizeof pairs[0], bytes = fread(pairs, 1, size, file), more = 1;
    while (loop && bytes < size && bytes % sizeof pairs[0] == 0 && more > 0) {
        if (fseek(file, 0, SEEK_SET)) fail(path, "only a plain file can be looped");
        bytes += more = fread((char *)pairs + bytes, 1, size - bytes, file);
    }
    if (ferror(file)) fail(path, strerror(errno));
    if (bytes % sizeof pairs[0]) fail(path, "it ends inside a sample; is it complex float32?");
    memset((char *)pairs + bytes, 0, size - bytes);
    return bytes / sizeof pairs[0];
}

/* A model fitted on a looped TX counts its delay from a later round. */
static int ends_before_it_is_needed(FILE *tx_file) {
    long bytes = fseek(tx_file, 0, SEEK_END) ? -1 : ftell(tx_file);
    if (bytes >= 0) rewind(tx_file);
    return bytes > 0 && bytes / (long)sizeof(float[2]) <= SDRSIC_LATENCY_SAMPLES;
}

/* OUT has the length and the index of RX: the latency is taken out. */
static int cancel(const char *tx_path, const char *rx_path, const char *out_path, int loop) {
    static float sent[BLOCK][2], heard[BLOCK][2];
    static sdrsic_sample tx[BLOCK], rx[BLOCK];
    if (!strcmp(out_path, tx_path) || !strcmp(out_path, rx_path))
        fail(out_path, "that is an input; name another file for the residual");
    FILE *tx_file = opened(tx_path, "rb"), *rx_file = opened(rx_path, "rb");
    FILE *out = opened(out_path, "wb");
    size_t early = SDRSIC_LATENCY_SAMPLES, owed = 0;
    if (!loop && ends_before_it_is_needed(tx_file)) {
        fprintf(stderr, "note: %s is shorter than the model's delay, so it is looped\n", tx_path);
        loop = 1;
    }
    while ((owed += read_block(rx_file, rx_path, 0, heard)) > 0) {
        size_t count = 0;
        read_block(tx_file, tx_path, loop, sent);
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
            heard[count][0] = to_file(rx[n].re);
            heard[count++][1] = to_file(rx[n].im);
        }
        if (fwrite(heard, sizeof heard[0], count, out) != count) fail(out_path, strerror(errno));
        owed -= count;
    }
    if (fclose(out)) fail(out_path, strerror(errno));
    fclose(tx_file);
    fclose(rx_file);
    if (saturated) fprintf(stderr, "warning: %ld values reached full scale\n", saturated);
    return 0;
}

int main(int argc, char **argv) {
    sdrsic_init(&state);
    if (argc == 4) return cancel(argv[1], argv[2], argv[3], 0);
    if (argc == 5 && !strcmp(argv[1], "--loop")) return cancel(argv[2], argv[3], argv[4], 1);
#ifdef SDRSIC_BITS
    if (argc == 3 && !strcmp(argv[1], "--check")) return check(argv[2]);
    fprintf(stderr, "usage: %s --check VECTORS.hex\n", argv[0]);
#endif
    fprintf(stderr, "usage: %s [--loop] TX.cf32 RX.cf32 OUT.cf32\n", argv[0]);
    return 2;
}
#endif /* SDRSIC_MAIN */
