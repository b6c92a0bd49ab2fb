// A SoapySDR device with TX cabled to RX, for trying sdrsic without a radio. See docs/emulators.md.
//
// Its keys beyond those listed there, with their defaults:
// - cross_db (10): the further loss from the other TX. loss2_db (loss_db): the loss to RX 1.
// - coupler: the RX that is on a coupler. coupler_db (5): its loss.
// - tx_noise_dbfs: the transmitter's own noise.
// - neighbour_dbm: an interferer's bursts of noise, 30 % of the time.
// - far_end: a cf32 file that is looped into the ADC. echo_every_s: how often a reflector jumps.
// - fault: one of those in settings.hpp. at, length and times place it in a burst.
// - log, air: files that get a line for each event, and the cf32 that the first TX sent.
// - To imitate odd devices: master_clock_rate, rate_error_ppm, format, mtu, tx_buffer, stuck_tx_db,
//   stuck_rx_db, channels, calibrates_from_db and name.
#include <SoapySDR/Logger.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>

#include <chrono>
#include <condition_variable>
#include <memory>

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

    Stream *setupStream(int way, const std::string &asked, const std::vector<size_t> &listed,
                        const Kwargs &keys) override {
        Lock lock(mutex);
        if (unplugged) throw std::runtime_error("No such device");
        if (asked != format()) throw std::runtime_error("only " + format() + " is offered");
        takeChannels(way, listed.empty() ? std::vector<size_t>{0} : listed);
        const auto says = [&](const char *key, const char *value) {
            return keys.count(key) && keys.at(key) == value;
        };
        hasMeta[way] = !p.twoNeedMeta || channels[way].size() < 2 || says("meta", "meta");
        skipsCalibration[way] = says("skipCal", "true");
        calibrationDue |= way == TX && p.calibratesAtItsGain;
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
        channels[direction(stream)].clear();
        if (direction(stream) == RX) return void(rxSetUp = lateTx = false);
        if (p.closingTxStopsTwoRx && channels[RX].size() == 2) log("rx_disabled", 1);
        path.cutOff(now());
        waiting.clear();
        inBurst = false;
        txEnd = droppedUntil = 0;
        log("tx_stream", 0);
    }

    size_t getStreamMTU(Stream *stream) const override { return p.mtu[direction(stream)]; }

    int activateStream(Stream *stream, int flags, long long timeNs, size_t) override {
        Lock lock(mutex);
        const int way = direction(stream);
        const bool timed = way == RX && p.twoNeedTimedStart && flags == SOAPY_SDR_HAS_TIME;
        if (flags && !timed) return SOAPY_SDR_NOT_SUPPORTED;
        if (way == RX && p.twoNeedTimedStart && channels[RX].size() == 2 && !timed)
            throw std::runtime_error("stream now on multiple channels will fail to time align");
        if (timed && ticks(timeNs) <= now()) return SOAPY_SDR_STREAM_ERROR;
        active[way] = true;
        if (way == RX) rxNext = timed ? ticks(timeNs) : now();
        const bool calibrates = calibrationDue && !skipsCalibration[way];
        if (calibrates) calibrate();
        if (p.calibratesAtItsGain ? calibrates : way == TX && p.burstsOnActivation) {
            const std::vector<Sample> tone(4000, {0.5f, 0});
            for (size_t k : channels[TX]) path.send(k, now() + 1000, tone.data(), tone.size(), drive(k));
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
        if (lateTx && rxNext >= lateTxAt) return lateTx = false, SOAPY_SDR_OVERFLOW;
        Tick count = portion(RX, asked);
        if (faultTick > rxNext) count = std::min(count, faultTick - rxNext);
        else if (const int code = injectFault()) return code;
        if (rateHz[RX] > linkHz() && (sinceLoss += count) > p.mtu[RX] / 2) {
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
        receive(buffers, count);
        if (p.hasTime) flags = SOAPY_SDR_HAS_TIME, timeNs = hasMeta[RX] ? nanoseconds(rxNext) : 0;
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
        const bool stamped = p.hasTime && flags & SOAPY_SDR_HAS_TIME && fault != "ignores_time";
        if (stamped && fault == "refuses_time") return SOAPY_SDR_NOT_SUPPORTED;
        if (stamped && p.lateShowsInRx && ticks(timeNs) < txEnd) return SOAPY_SDR_TIME_ERROR;
        if (!inBurst) beginBurst(stamped, timeNs), burstIsTimed = stamped;
        if (burstIsTimed && !stamped) log("unstamped_write", 1);
        if (stamped && !late && ticks(timeNs) != txEnd) {
            log("stamp_jump", ticks(timeNs) - txEnd);
            if (!p.ignoresStampsInBurst) txEnd = ticks(timeNs);
        }
        Tick count = portion(TX, asked);
        if (p.sendsWholeBlocks) count = std::min<Tick>(count, p.mtu[TX] - waiting.size());
        if (armed && txEnd - burstStart >= faultAt) {
            if (fault == "failed_write") return fire(), p.failedWrite;
            if (fault == "tx_stall") fire(), stalled[TX] = true;
            if (fault == "underflow") fire(), runDry(txEnd + faultLength, stamped);
            if (fault == "slow_write") {  // The call takes so long that its samples are late.
                const Tick until = txEnd + faultLength;
                fire(), sleep(lock, Clock::now() + std::chrono::nanoseconds(nanoseconds(until - now())));
                clockFloor = until;
            }
        }
        if (stalled[TX]) return sleep(lock, Clock::now() + microseconds(20000)), SOAPY_SDR_TIMEOUT;
        count = std::min(count, p.buffer[TX] / 2);
        while (!late && txEnd + count - std::max(now(), burstStart) > p.buffer[TX]) {
            if (unplugged) return p.failedWrite;
            if (stalled[RX] || Clock::now() >= deadline) return SOAPY_SDR_TIMEOUT;
            const auto room = paced ? when(txEnd + count - p.buffer[TX]) : deadline;
            clockMoved.wait_until(lock, std::min(deadline, room));
        }
        const bool ends = flags & SOAPY_SDR_END_BURST && count == Tick(asked);
        const Sample *samples[2] = {};
        for (size_t k = 0; k < channels[TX].size(); k++) samples[k] = asFloats(k, buffers[k], count);
        if (p.sendsWholeBlocks) {
            waiting.insert(waiting.end(), samples[0], samples[0] + count);
            if (ends) waiting.resize(p.mtu[TX]);
            const Sample *block = waiting.data();
            if (Tick(waiting.size()) == p.mtu[TX]) emit(&block, p.mtu[TX], false), waiting.clear();
        } else if (!late) {
            emit(samples, count, stamped);
        }
        for (Tick n = std::max<Tick>(0, count - 3); n < count; n++) {
            const bool silent = samples[0][n] == Sample() && (!samples[1] || samples[1][n] == Sample());
            trailingZeros = silent ? trailingZeros + 1 : 0;
        }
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
        if (queue.empty() || queue.front().second > now()) return SOAPY_SDR_TIMEOUT;
        const int code = queue.front().first;
        queue.pop_front();
        flags = code ? 0 : SOAPY_SDR_END_BURST;
        return code;
    }

private:
    static constexpr Tick never = 1LL << 62, epoch = 123456789;

    int direction(Stream *stream) const { return int(reinterpret_cast<bool *>(stream) - active); }
    Drive drive(size_t channel) const {
        const float imbalance = (calibrated ? 1 : 3) * (channel ? -0.7f : 1);
        return {amplitude(effectiveDb(TX, channel) - p.gainDb[TX].high), imbalance, txNoise, p.clampsTx};
    }
    double effectiveDb(int way, size_t channel) const {
        return std::isnan(stuckDb[way]) ? gainDb[way][channel] : stuckDb[way];
    }
    double linkHz() const { return channels[RX].size() == 2 ? p.twoChannelHz : p.linkHz; }
    Tick ticks(long long timeNs) const { return SoapySDR::timeNsToTicks(timeNs, rateHz[RX]); }
    long long nanoseconds(Tick tick) const { return SoapySDR::ticksToTimeNs(tick, rateHz[RX]); }

    // The virtual clock moves only as RX is read, so a busy machine changes no result.
    Tick now() const {
        const std::chrono::duration<double> age = Clock::now() - opened;
        return paced ? epoch + Tick(age.count() * rateHz[RX]) : std::max(rxNext, clockFloor);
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

    void report(int way, int code, Tick at = 0) {
        if (p.hasStatus[way] && status[way].size() < 1000) status[way].emplace_back(code, at);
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
        if (p.twoNeedTimedStart && channels[RX].size() == 2) rxNext += Tick(0.01 * rateHz[RX]);
        else if (p.stopsOnOverflow) active[RX] = false;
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

    void takeChannels(int way, const std::vector<size_t> &listed) {
        if (listed.back() >= p.channels || (p.streamsFromZero && listed.front() != 0))
            throw std::runtime_error("setupStream invalid channel selection");
        const size_t otherWay = channels[1 - way].size();
        if (p.twoNeedTwo && otherWay && otherWay != listed.size())
            throw std::runtime_error("2 RX 1 TX and 1 RX 2 TX configurations not possible");
        if (listed.size() == 2 && clockHz > p.twoChannelHz) {
            if (clockIsFixed || rateHz[way] > p.twoChannelHz)
                throw std::runtime_error("the master clock rate exceeds 30.72 MHz for 2 channels");
            while (clockHz > p.twoChannelHz) clockHz /= 2;
        }
        if (way == TX && p.sendsUnopenedTx && listed.front() != 0) log("tx_uninitialised", 1);
        channels[way] = listed;
    }

    // The gain under which it fails is unknown, so by default it never does.
    void calibrate() {
        calibrationDue = false;
        const double gain = gainDb[TX][channels[TX].back()];
        log("calibration", gain);
        if (gain >= number("calibrates_from_db", -INFINITY)) calibrated = true;
        else SoapySDR::log(SOAPY_SDR_ERROR, "Tx Calibration: MCU error 5 (Loopback signal weak)");
    }

    // TX reaches +20 dBm, and RX fills at 0 dBm at its lowest gain; its noise figure is 8 dB.
    Levels levelsOf(size_t rx) const {
        const double rxDb = effectiveDb(RX, rx) - p.gainDb[RX].low;
        const float thermal = amplitude(-166 + 10 * std::log10(rateHz[RX]) + rxDb);
        const bool onCoupler = rx == coupler;
        Levels levels{rx, {}, float(noiseScale) * std::hypot(thermal, 3e-4f),
                      onCoupler ? 0 : amplitude(neighbourDbm + rxDb), rails[0], rails[1], onCoupler};
        for (size_t tx : {0, 1}) {
            const double pairDb = onCoupler ? couplerDb : tx == rx ? lossDb[rx] : lossDb[rx] + crossDb;
            levels.gains[tx] = amplitude(20 - pairDb - portLossDb(TX, tx) - portLossDb(RX, rx) + rxDb);
        }
        return levels;
    }

    void receive(void *const *buffers, Tick count) {
        std::vector<Levels> levels;
        Sample *samples[2] = {};
        for (size_t k = 0; k < channels[RX].size(); k++) {
            levels.push_back(levelsOf(channels[RX][k]));
            converted[RX][k].resize(integers ? count : 0);
            samples[k] = integers ? converted[RX][k].data() : static_cast<Sample *>(buffers[k]);
        }
        path.setPhaseNoise(oneSynthesizer() ? 0 : phaseNoiseDeg, rateHz[RX]);
        path.moveEchoEvery(Tick(echoEveryS * rateHz[RX]));
        path.receive(rxNext, samples, count, levels);
        for (size_t k = 0; k < levels.size(); k++) {
            auto *counts = static_cast<std::complex<short> *>(buffers[k]);
            for (const Sample value : converted[RX][k])
                *counts++ = {short(value.real() * fullScale[RX]), short(value.imag() * fullScale[RX])};
        }
    }

    const Sample *asFloats(size_t k, const void *buffer, Tick count) {
        if (!integers) return static_cast<const Sample *>(buffer);
        converted[TX][k].resize(count);
        const auto *counts = static_cast<const std::complex<short> *>(buffer);
        for (Sample &value : converted[TX][k])
            value = Sample(counts->real(), counts->imag()) / fullScale[TX], counts++;
        return converted[TX][k].data();
    }

    void beginBurst(bool timed, long long timeNs) {
        burstStart = timed ? ticks(timeNs) : now() + 3001;
        armed = faultsLeft > 0;
        late = armed && timed && fault == "late";
        if (late) fire(), reportLate(SOAPY_SDR_TIME_ERROR, 0);
        late |= timed && fault == "drops_timed";  // without a word
        const bool hitsRx = fault == "overflow" || fault == "corrupt" || fault == "unplug" ||
                            fault == "rx_stall";
        faultTick = armed && hitsRx ? burstStart + faultAt : never;
        txEnd = burstStart;
        inBurst = true;
        log(timed ? "timed_burst" : "burst", gainDb[TX][channels[TX].front()]);
    }

    void reportLate(int code, Tick at) {
        if (p.lateShowsInRx) lateTx = true, lateTxAt = at;
        else report(TX, code, at);
    }

    // TX has nothing to send until `until`. Stamped samples are dropped; others come that much later.
    void runDry(Tick until, bool stamped) {
        if (stamped) droppedUntil = until + (p.ignoresStampsInBurst ? p.mtu[TX] : 0);
        if (stamped) reportLate(txEnd == burstStart ? SOAPY_SDR_TIME_ERROR : SOAPY_SDR_UNDERFLOW, txEnd);
        else report(TX, SOAPY_SDR_UNDERFLOW), txEnd = until;
    }

    void emit(const Sample *const *samples, Tick count, bool stamped) {
        if (txEnd < now()) runDry(now(), stamped), log("tx_underflow", 1);
        const Tick dropped = std::clamp(droppedUntil - txEnd, Tick(0), count);
        for (size_t k = 0; k < channels[TX].size() && dropped < count; k++) {
            const size_t channel = channels[TX][k];
            path.send(channel, txEnd + dropped, samples[k] + dropped, count - dropped, drive(channel));
        }
        if (airFile) std::fwrite(samples[0] + dropped, sizeof(Sample), count - dropped, airFile.get());
        txEnd += count;
    }

    const bool paced = text("clock", "virtual") == "paced";
    const bool integers = format() == "CS16";
    const double lossDb[2] = {number("loss_db", 20), number("loss2_db", number("loss_db", 20))};
    const double crossDb = number("cross_db", 10), couplerDb = number("coupler_db", 5);
    const size_t coupler = number("coupler", 2);
    const double noiseScale = number("noise", 1);
    const float txNoise = amplitude(number("tx_noise_dbfs", -INFINITY));
    const double phaseNoiseDeg = number("phase_noise_deg", 0.37);  // the AD9361's, at 2.4 GHz
    const double neighbourDbm = number("neighbour_dbm", -INFINITY);
    const double echoEveryS = number("echo_every_s", 0);
    const double stuckDb[2] = {number("stuck_tx_db", NAN), number("stuck_rx_db", NAN)};
    const Tick faultAt = number("at", 30000), faultLength = number("length", 5003);
    Tick faultsLeft = number("times", 1), faultTick = never;
    const Clock::time_point opened = Clock::now();
    std::condition_variable clockMoved;
    RfPath path{Tick(number("delay", 37)), text("far_end", "")};
    const std::unique_ptr<FILE, int (*)(FILE *)> airFile{
        args.count("air") ? std::fopen(args.at("air").c_str(), "wb") : nullptr, std::fclose};
    std::vector<size_t> channels[2];
    std::vector<Sample> waiting, converted[2][2];
    std::deque<std::pair<int, Tick>> status[2];  // each code, and when it shows
    Tick droppedUntil = 0, clockFloor = 0, lateTxAt = 0;
    bool hasMeta[2] = {}, skipsCalibration[2] = {}, lateTx = false, burstIsTimed = false;
    bool calibrationDue = false, calibrated = !p.calibratesAtItsGain;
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
