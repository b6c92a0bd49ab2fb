// A SoapySDR device with TX cabled to RX, for trying sdrsic without a radio. See docs/emulators.md.
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>

#include <chrono>
#include <condition_variable>

#include "rf_path.hpp"
#include "settings.hpp"

using Clock = std::chrono::steady_clock;
using SoapySDR::Stream;
using std::chrono::microseconds;

class Emulator : public Settings {
public:
    using Settings::Settings;

    bool hasHardwareTime(const std::string &) const override { return p.hasTime; }

    long long getHardwareTime(const std::string &) const override {
        Lock lock(mutex);
        return !p.hasTime || (p.timeNeedsStream && !active[RX]) ? 0 : nanoseconds(now());
    }

    Stream *setupStream(int way, const std::string &asked, const std::vector<size_t> &,
                        const Kwargs &keys) override {
        Lock lock(mutex);
        if (unplugged) throw std::runtime_error("No such device");
        if (asked != format()) throw std::runtime_error("only " + format() + " is offered");
        if (way == TX) log("tx_stream", 1);
        if (way == RX) rxSetUp = true;
        if (p.buffersFromStreamArgs) {
            p.mtu[way] = p.longestCall = keys.count("buflen") ? std::stoi(keys.at("buflen")) : 4096;
            p.buffer[way] = p.mtu[way] * (keys.count("buffers") ? std::stoi(keys.at("buffers")) : 32);
        }
        log(way == TX ? "tx_buffer" : "rx_buffer", p.buffer[way == RX]);
        if (!p.keepsStatus) status[way].clear();
        return reinterpret_cast<Stream *>(&active[way]);
    }

    void closeStream(Stream *stream) override {
        Lock lock(mutex);
        if (direction(stream) == RX) return void(rxSetUp = false);
        path.cutOff(now());
        waiting.clear();
        inBurst = false;
        txEnd = 0;
        log("tx_stream", 0);
    }

    size_t getStreamMTU(Stream *stream) const override { return p.mtu[direction(stream)]; }

    int activateStream(Stream *stream, int flags, long long, size_t) override {
        Lock lock(mutex);
        if (flags) return SOAPY_SDR_NOT_SUPPORTED;
        const int way = direction(stream);
        active[way] = true;
        if (way == RX) rxNext = now();
        if (way == TX && p.burstsOnActivation) {
            const std::vector<Sample> calibration(4000, {0.5f, 0});
            path.send(now() + 1000, calibration.data(), calibration.size(), drive(), true);
        }
        return 0;
    }

    int deactivateStream(Stream *stream, int, long long) override {
        Lock lock(mutex);
        active[direction(stream)] = false;
        return 0;
    }

    int readStream(Stream *, void *const *buffers, size_t asked, int &flags, long long &timeNs,
                   long timeoutUs) override {
        Lock lock(mutex);
        flags = 0;
        if (unplugged) throw std::runtime_error("No such device");
        if (fault == "timeouts" && ++calls[RX] % 5 == 0) return p.ignoresTimeout ? 0 : -1;
        Tick count = portion(RX, asked);
        if (faultTick > rxNext) count = std::min(count, faultTick - rxNext);
        else if (const int code = injectFault()) return code;
        if (rateHz[RX] > p.linkHz && (sinceLoss += count) > p.mtu[RX] / 2) {
            sinceLoss = 0;
            if (const int code = lose(5003)) return code;
        }
        if (paced && active[RX] && now() - rxNext > p.buffer[RX])
            if (const int code = lose(now() - rxNext)) return code;
        const auto deadline = Clock::now() + microseconds(timeoutUs);
        if (!active[RX] || stalled[RX]) return sleep(lock, deadline), SOAPY_SDR_TIMEOUT;
        if (paced) {
            sleep(lock, p.ignoresTimeout ? when(rxNext + count)
                                         : std::min(deadline, when(rxNext + count)));
            if ((count = std::min(count, now() - rxNext)) <= 0) return SOAPY_SDR_TIMEOUT;
        }
        // TX reaches +20 dBm, and RX fills at 0 dBm at its lowest gain; its noise figure is 8 dB.
        const double rxDb = effectiveDb(RX) - p.gainDb[RX].low;
        const double pathDb = 20 - lossDb - portLossDb(TX) - portLossDb(RX);
        const float thermal = amplitude(-166 + 10 * std::log10(rateHz[RX]) + rxDb);
        converted[RX].resize(integers ? count : 0);
        auto *samples = integers ? converted[RX].data() : static_cast<Sample *>(buffers[0]);
        path.setPhaseNoise(oneSynthesizer() ? 0 : phaseNoiseDeg, rateHz[RX]);
        path.moveEchoEvery(Tick(echoEveryS * rateHz[RX]));
        path.receive(rxNext, samples, count,
                     {amplitude(pathDb + rxDb), float(noiseScale) * std::hypot(thermal, 3e-4f),
                      amplitude(neighbourDbm + rxDb), rails[0], rails[1]});
        auto *counts = static_cast<std::complex<short> *>(buffers[0]);
        for (const Sample value : converted[RX])
            *counts++ = {short(value.real() * fullScale[RX]), short(value.imag() * fullScale[RX])};
        if (p.hasTime) flags = SOAPY_SDR_HAS_TIME, timeNs = nanoseconds(rxNext);
        rxNext += count;
        if (!paced) clockMoved.notify_all();
        return int(count);
    }

    int writeStream(Stream *, const void *const *buffers, size_t asked, int &flags,
                    long long timeNs, long timeoutUs) override {
        Lock lock(mutex);
        const auto deadline = Clock::now() + microseconds(p.ignoresTimeout ? 5000000 : timeoutUs);
        if (unplugged) return p.failedWrite;
        if (fault == "timeouts" && ++calls[TX] % 5 == 0) return p.ignoresTimeout ? 0 : -1;
        if (!inBurst) {
            const bool timed = p.hasTime && flags & SOAPY_SDR_HAS_TIME && fault != "ignores_time";
            if (timed && fault == "refuses_time") return SOAPY_SDR_NOT_SUPPORTED;
            if (const int code = beginBurst(timed, timeNs)) return code;
        }
        Tick count = portion(TX, asked);
        if (p.sendsWholeBlocks) count = std::min<Tick>(count, p.mtu[TX] - waiting.size());
        if (armed && txEnd - burstStart >= faultAt) {
            if (fault == "failed_write") return fire(), p.failedWrite;
            if (fault == "tx_stall") fire(), stalled[TX] = true;
            if (fault == "underflow") fire(), txEnd += faultLength, report(TX, SOAPY_SDR_UNDERFLOW);
        }
        if (stalled[TX]) return sleep(lock, Clock::now() + microseconds(20000)), SOAPY_SDR_TIMEOUT;
        count = std::min(count, p.buffer[TX] / 2);
        while (!late && txEnd + count - std::max(now(), burstStart) > p.buffer[TX]) {
            if (unplugged) return p.failedWrite;
            if (stalled[RX] || Clock::now() >= deadline) return SOAPY_SDR_TIMEOUT;
            const auto room = paced ? when(txEnd + count - p.buffer[TX]) : deadline;
            clockMoved.wait_until(lock, std::min(deadline, room));
        }
        converted[TX].resize(integers ? count : 0);
        const auto *counts = static_cast<const std::complex<short> *>(buffers[0]);
        for (Sample &value : converted[TX])
            value = Sample(counts->real(), counts->imag()) / fullScale[TX], counts++;
        const auto *samples =
            integers ? converted[TX].data() : static_cast<const Sample *>(buffers[0]);
        const bool ends = flags & SOAPY_SDR_END_BURST && count == Tick(asked);
        if (p.sendsWholeBlocks) {
            waiting.insert(waiting.end(), samples, samples + count);
            if (ends) waiting.resize(p.mtu[TX]);
            if (Tick(waiting.size()) == p.mtu[TX]) emit(waiting.data(), p.mtu[TX]), waiting.clear();
        } else if (!late) {
            emit(samples, count);
        }
        for (Tick n = std::max<Tick>(0, count - 3); n < count; n++)
            trailingZeros = samples[n] == Sample() ? trailingZeros + 1 : 0;
        if (ends) {
            inBurst = false;
            report(TX, p.underflowsWhenIdle ? SOAPY_SDR_UNDERFLOW : 0);
            log("burst_end", std::min(trailingZeros, 3));
        }
        return int(count);
    }

    int readStreamStatus(Stream *stream, size_t &, int &flags, long long &, long) override {
        Lock lock(mutex);
        auto &queue = status[direction(stream)];
        if (!p.hasStatus[direction(stream)]) return SOAPY_SDR_NOT_SUPPORTED;
        if (queue.empty()) return SOAPY_SDR_TIMEOUT;
        const int code = queue.front();
        queue.pop_front();
        flags = code ? 0 : SOAPY_SDR_END_BURST;
        return code;
    }

private:
    static constexpr Tick never = 1LL << 62, epoch = 123456789;

    int direction(Stream *stream) const { return int(reinterpret_cast<bool *>(stream) - active); }
    float drive() const { return amplitude(effectiveDb(TX) - p.gainDb[TX].high); }
    double effectiveDb(int way) const {
        return std::isnan(stuckDb[way]) ? gainDb[way] : stuckDb[way];
    }
    long long nanoseconds(Tick tick) const { return SoapySDR::ticksToTimeNs(tick, rateHz[RX]); }

    // The virtual clock moves only as RX is read, so a busy machine changes no result.
    Tick now() const {
        const std::chrono::duration<double> age = Clock::now() - opened;
        return paced ? epoch + Tick(age.count() * rateHz[RX]) : rxNext;
    }

    Clock::time_point when(Tick tick) const {
        return opened + std::chrono::nanoseconds(nanoseconds(tick + 1 - epoch));
    }

    void sleep(Lock &lock, Clock::time_point until) {
        while (Clock::now() < until) clockMoved.wait_until(lock, until);
    }

    Tick portion(int way, size_t asked) {
        const Tick longest = fault == "short" ? 500 + ++calls[way] * 7919 % 3001 : p.longestCall;
        return std::min(Tick(asked), longest);
    }

    void report(int way, int code) {
        if (p.hasStatus[way] && status[way].size() < 1000) status[way].push_back(code);
    }

    void fire() {
        armed = false;
        faultTick = never;
        faultsLeft--;
        log("fault", 1);
    }

    int lose(Tick count) {
        rxNext += count;
        report(RX, SOAPY_SDR_OVERFLOW);
        log("rx_lost", count);
        if (p.stopsOnOverflow) active[RX] = false;
        return p.readReportsLoss ? SOAPY_SDR_OVERFLOW : 0;
    }

    int injectFault() {
        fire();
        if (fault == "overflow") return lose(faultLength);
        if (fault == "corrupt") return rxNext += faultLength, SOAPY_SDR_CORRUPTION;
        (fault == "unplug" ? unplugged : stalled[RX]) = true;
        clockMoved.notify_all();
        return SOAPY_SDR_TIMEOUT;
    }

    int beginBurst(bool timed, long long timeNs) {
        burstStart = timed ? SoapySDR::timeNsToTicks(timeNs, rateHz[RX]) : now() + 3001;
        armed = faultsLeft > 0;
        late = timed && burstStart < now();
        if (armed && timed && fault == "late") fire(), late = true;
        if (late && p.writeReportsLate) return SOAPY_SDR_TIME_ERROR;
        if (late) report(TX, SOAPY_SDR_TIME_ERROR);
        late |= timed && fault == "drops_timed";  // without a word
        const bool hitsRx = fault == "overflow" || fault == "corrupt" || fault == "unplug" ||
                            fault == "rx_stall";
        faultTick = armed && hitsRx ? burstStart + faultAt : never;
        txEnd = burstStart;
        inBurst = true;
        log(timed ? "timed_burst" : "burst", gainDb[TX]);
        return 0;
    }

    void emit(const Sample *samples, Tick count) {
        if (txEnd < now()) {  // TX ran dry, and carries on from now.
            txEnd = now();
            report(TX, SOAPY_SDR_UNDERFLOW);
            log("tx_underflow", 1);
        }
        path.send(txEnd, samples, count, drive(), p.clampsTx);
        txEnd += count;
    }

    const bool paced = text("clock", "virtual") == "paced";
    const bool integers = format() == "CS16";
    const double lossDb = number("loss_db", 20), noiseScale = number("noise", 1);
    const double phaseNoiseDeg = number("phase_noise_deg", 0.37);  // the AD9361's, at 2.4 GHz
    const double neighbourDbm = number("neighbour_dbm", -INFINITY);
    const double echoEveryS = number("echo_every_s", 0);
    const double stuckDb[2] = {number("stuck_tx_db", NAN), number("stuck_rx_db", NAN)};
    const Tick faultAt = number("at", 30000), faultLength = number("length", 5003);
    Tick faultsLeft = number("times", 1), faultTick = never;
    const Clock::time_point opened = Clock::now();
    std::condition_variable clockMoved;
    RfPath path{Tick(number("delay", 37)), text("far_end", "")};
    std::vector<Sample> waiting, converted[2];
    std::deque<int> status[2];
    Tick rxNext = epoch, txEnd = 0, burstStart = 0, sinceLoss = 0, calls[2] = {};
    bool active[2] = {}, stalled[2] = {};
    bool inBurst = false, late = false, armed = false, unplugged = false;
    int trailingZeros = 0;
};

// It shows up only when asked for by name, so it can never be taken for a real radio.
static SoapySDR::KwargsList find(const Kwargs &args) {
    return args.count("driver") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{};
}

static SoapySDR::Device *make(const Kwargs &args) { return new Emulator(args); }

static SoapySDR::Registry registry("sdrsic_emulator", &find, &make, SOAPY_SDR_ABI_VERSION);
