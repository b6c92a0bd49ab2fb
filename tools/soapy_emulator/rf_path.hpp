// From the DACs to the ADCs: I/Q imbalance, amplifier, TX noise, a complex channel for each pair,
// phase noise, a neighbour, DC, noise, 12 bits.
#pragma once
#include <algorithm>
#include <cmath>
#include <complex>
#include <deque>
#include <fstream>
#include <random>
#include <vector>

using Sample = std::complex<float>;
using Tick = long long;

inline float amplitude(double levelDb) { return float(std::pow(10, levelDb / 20)); }

// One TX. `gain` is 1 at its highest. `imbalance` is 1 for an image at -32 dB.
struct Drive {
    float gain, imbalance, noise;
    bool clamps;
};

// One RX: amplitudes, against the ADC's full scale. `gains` are from each TX.
struct Levels {
    size_t channel;
    float gains[2], noise, neighbour, railI, railQ;
    bool onCoupler;  // It then hears no echo, neighbour or far end.
};

class RfPath {
public:
    // `farEndFile` is another station in cf32, against the ADC's full scale. It is looped.
    RfPath(Tick delaySamples, const std::string &farEndFile) : delay(delaySamples) {
        std::ifstream file(farEndFile, std::ios::binary);
        for (Sample value; file.read(reinterpret_cast<char *>(&value), sizeof value);)
            farEnd.push_back(value);
    }

    // Put samples on the air from `start` on.
    void send(size_t channel, Tick start, const Sample *samples, Tick count, const Drive tx) {
        auto &air = airs[channel];
        const float drive = tx.gain, skew = 0.015f * tx.imbalance, tilt = 0.02f * tx.imbalance;
        const bool clamps = tx.clamps;
        air.push_back({start, count, std::vector<float>(2 * count)});
        const float *__restrict in = reinterpret_cast<const float *>(samples);
        float *__restrict re = air.back().planes.data(), *__restrict im = re + count;
        const float compression = 0.03f + 0.25f * drive * drive;  // the mixer's, and the PA's
        for (Tick n = 0; n < count; n++) {
            const float i = dac(in[2 * n], clamps), q = dac(in[2 * n + 1], clamps);
            const float a = (1 + tilt) * i + skew * q, b = (1 - tilt) * q + skew * i;
            const float bend = compression * (a * a + b * b);
            re[n] = drive * (a - bend * (a - 0.3f * b));
            im[n] = drive * (b - bend * (b + 0.3f * a));
        }
        for (Tick done = 0; done < 2 * count && tx.noise; done += stride) {
            const float *noise = gaussians();
            for (Tick n = 0; n < std::min(stride, 2 * count - done); n++)
                air.back().planes[done + n] += drive * tx.noise * noise[n];
        }
    }

    void cutOff(Tick from) {
        for (auto &air : airs)
            for (auto &piece : air) piece.kept = std::clamp(from - piece.start, Tick(0), piece.count);
    }

    // Two synthesizers of `degrees` rms each, whose noise is flat up to an assumed 100 kHz.
    void setPhaseNoise(double degrees, double rateHz) {
        if (degrees == turnsDegrees && rateHz == turnsRateHz) return;
        turnsDegrees = degrees, turnsRateHz = rateHz;
        const double kept = std::exp(-2 * M_PI * 100e3 / rateHz);
        const double step = degrees * M_PI / 180 * std::sqrt(2 * (1 - kept * kept));
        std::mt19937 source(2);
        std::normal_distribution<double> normal;
        std::vector<double> steps(turnsLength);
        for (double &value : steps) value = degrees ? step * normal(source) : 0;
        double phase = 0;
        for (double value : steps) phase = kept * phase + value;  // So the table's end meets its start.
        for (Tick n = 0; n < turnsLength + stride; n++) {
            phase = kept * phase + steps[n % turnsLength];
            cosines[n] = std::cos(float(phase)), sines[n] = std::sin(float(phase));
        }
    }

    // A reflector, 20 dB down, jumps to another distance after each `samples`; 0 for none.
    void moveEchoEvery(Tick samples) { echoPeriod = samples; }

    // What each ADC gives from `start` on.
    void receive(Tick start, Sample *const *samples, Tick count, const std::vector<Levels> &levels) {
        for (Tick done = 0; done < count; done += stride)
            for (size_t k = 0; k < levels.size(); k++)
                render(start + done, samples[k] + done, std::min(stride, count - done), levels[k]);
    }

private:
    static constexpr Tick stride = 2048, taps = 4, noiseLength = 1 << 18, turnsLength = 300007;
    static constexpr Tick packetLength = 6000, farthestEcho = 40;

    struct Piece {
        Tick start, count;
        std::vector<float> planes;  // every real part, then every imaginary part
        Tick kept = count;
    };

    static float dac(float value, bool clamps) {
        const float code = std::rint(value * 2048);
        const float wrapped = code - 4096 * std::floor((code + 2048) * (1.f / 4096));
        return (clamps ? limit(code) : wrapped) * (1.f / 2048);
    }

    static float limit(float code) { return code > 2047 ? 2047 : code < -2048 ? -2048 : code; }

    // Drawing each sample would cost more than all the rest, so strides start at random in a table.
    const float *gaussians() {
        static const std::vector<float> table = [] {
            std::mt19937 source(1);
            std::normal_distribution<float> normal(0, std::sqrt(0.5f));
            std::vector<float> values(noiseLength + stride);
            for (float &value : values) value = normal(source);
            return values;
        }();
        return table.data() + random() % noiseLength;
    }

    // The neighbour fills three slots of ten, with noise for packets.
    static bool neighbourSends(Tick time) {
        const auto slot = static_cast<unsigned long long>(time / packetLength);
        return (slot * slot * 0x9E3779B97F4A7C15ULL >> 32) % 10 < 3;
    }

    // Copy what is on the air from `first` to `last`.
    static void gather(const std::deque<Piece> &air, Tick first, Tick last, float *re, float *im) {
        for (const auto &piece : air) {
            if (piece.start >= last) break;
            const Tick from = std::max(first, piece.start);
            const Tick length = std::min(last, piece.start + piece.kept) - from;
            if (length <= 0) continue;
            const float *source = piece.planes.data() + (from - piece.start);
            std::copy_n(source, length, re + (from - first));
            std::copy_n(source + piece.count, length, im + (from - first));
        }
    }

    // Add what one RX hears of one TX.
    void couple(size_t tx, Tick start, Tick count, const Levels &levels, float *__restrict heardRe,
                float *__restrict heardIm) {
        auto &air = airs[tx];
        const Tick first = start - delay - (taps - 1), last = start + count - delay;
        while (!air.empty() && air.front().start + air.front().count <= first - farthestEcho)
            air.pop_front();
        if (air.empty()) return;
        float re[stride + taps] = {}, im[stride + taps] = {};
        gather(air, first, last, re, im);
        if (echoPeriod && !levels.onCoupler) {
            float echoRe[stride + taps] = {}, echoIm[stride + taps] = {};
            const Tick lag = farthestEcho - 10 * (start / echoPeriod % 4);
            gather(air, first - lag, last - lag, echoRe, echoIm);
            for (Tick n = 0; n < last - first; n++)
                re[n] -= 0.1f * echoIm[n], im[n] += 0.1f * echoRe[n];
        }
        static constexpr Sample responses[5][taps] = {  // by RX and then TX, and last a coupler's
            {{0.08f, -0.05f}, {0.62f, 0.74f}, {-0.15f, 0.12f}, {0.02f, -0.04f}},
            {{-0.03f, 0.06f}, {0.21f, 0.1f}, {-0.8f, 0.52f}, {0.11f, 0.09f}},
            {{0.05f, 0.02f}, {-0.12f, 0.2f}, {0.35f, -0.88f}, {-0.1f, -0.13f}},
            {{-0.06f, -0.09f}, {-0.9f, 0.33f}, {0.1f, 0.19f}, {0.04f, 0.01f}},
            {{}, {0.28f, -0.96f}, {}, {}}};
        float tapRe[taps], tapIm[taps];
        for (Tick k = 0; k < taps; k++) {
            const Sample tap = responses[levels.onCoupler ? 4 : 2 * levels.channel + tx][k];
            tapRe[k] = levels.gains[tx] * tap.real(), tapIm[k] = levels.gains[tx] * tap.imag();
        }
        for (Tick n = 0; n < count; n++)
            for (Tick k = 0; k < taps; k++) {
                const Tick m = n + taps - 1 - k;
                heardRe[n] += tapRe[k] * re[m] - tapIm[k] * im[m];
                heardIm[n] += tapRe[k] * im[m] + tapIm[k] * re[m];
            }
    }

    void render(Tick start, Sample *samples, Tick count, const Levels levels) {
        float spread[stride];
        const float crowded = std::hypot(levels.noise, levels.neighbour);
        for (Tick n = 0, run; n < count; n += run) {
            run = std::min(count - n, packetLength - (start + n) % packetLength);
            std::fill_n(spread + n, run, neighbourSends(start + n) ? crowded : levels.noise);
        }
        const float *__restrict cosine = &cosines[start % turnsLength];
        const float *__restrict sine = &sines[start % turnsLength];
        float heardRe[stride] = {}, heardIm[stride] = {};
        for (size_t tx : {0, 1}) couple(tx, start, count, levels, heardRe, heardIm);
        Sample other[stride] = {};
        for (Tick n = 0; n < count && !farEnd.empty() && !levels.onCoupler; n++)
            other[n] = farEnd[(start + n) % farEnd.size()];
        const float *__restrict noiseRe = gaussians(), *__restrict noiseIm = gaussians();
        float *__restrict out = reinterpret_cast<float *>(samples);
        for (Tick n = 0; n < count; n++) {
            const float a = heardRe[n], b = heardIm[n];
            const float c = a * cosine[n] - b * sine[n], d = a * sine[n] + b * cosine[n];
            const float i = 1.005f * c + spread[n] * noiseRe[n] + 0.004f + other[n].real();
            const float q = 0.995f * d + 0.004f * c + spread[n] * noiseIm[n] - 0.003f + other[n].imag();
            out[2 * n] = limit(std::rint(levels.railI * i * 2048)) * (1.f / 2048);
            out[2 * n + 1] = limit(std::rint(levels.railQ * q * 2048)) * (1.f / 2048);
        }
    }

    const Tick delay;  // from the DAC to the channel's first tap
    std::deque<Piece> airs[2];
    std::vector<Sample> farEnd;
    Tick echoPeriod = 0;
    std::minstd_rand random{1};
    std::vector<float> cosines = std::vector<float>(turnsLength + stride), sines = cosines;
    double turnsDegrees = -1, turnsRateHz = 0;
};
