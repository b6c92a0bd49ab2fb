// The emulated radio's controls: everything but streaming.
#pragma once
#include <SoapySDR/Device.hpp>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <mutex>

#include "personality.hpp"

constexpr int TX = SOAPY_SDR_TX, RX = SOAPY_SDR_RX;
using Lock = std::unique_lock<std::mutex>;
using SoapySDR::Kwargs, SoapySDR::Range, SoapySDR::RangeList;
using Names = std::vector<std::string>;

class Settings : public SoapySDR::Device {
public:
    explicit Settings(const Kwargs &given)
        : args(given), p(varied(personality(text("like", "uhd")))), fault(text("fault", "none")) {
        const Names faults = {"none", "overflow", "corrupt", "underflow", "late", "failed_write",
                              "timeouts", "short", "rx_stall", "tx_stall", "unplug", "busy",
                              "unlocked", "unequal_rates", "ignores_time", "refuses_time",
                              "drops_timed", "dead_i", "dead_q", "rx_unlocked", "slow_write"};
        if (!std::count(faults.begin(), faults.end(), fault))
            throw std::runtime_error("there is no fault called " + fault);
        if (fault == "busy") throw std::runtime_error("Device or resource busy");
        for (int channel : {0, 1}) {
            for (int way : {TX, RX}) antenna[way][channel] = p.antennas[way].front();
            // As the last user may have left it: loud. A bare driver has no control to turn it down.
            gainDb[TX][channel] = p.hasOptionalCalls ? p.gainDb[TX].high : 50;
            gainDb[RX][channel] = p.hasOptionalCalls ? p.gainDb[RX].low : 35;
            if (p.rxGainNeedsStream) gainDb[RX][channel] = p.gainDb[RX].high;
        }
        log("open", gainDb[TX][0]);
    }

    ~Settings() override { log("close", *std::max_element(gainDb[TX], gainDb[TX] + p.channels)); }

    std::string getDriverKey() const override { return "sdrsic_emulator"; }
    std::string getHardwareKey() const override { return text("name", p.name); }
    Kwargs getHardwareInfo() const override { return {{"simulated", "true"}}; }
    size_t getNumChannels(int) const override { return p.channels; }
    bool getFullDuplex(int, size_t) const override { return p.fullDuplex; }
    Names getStreamFormats(int, size_t) const override { return optional(Names{format()}); }
    std::string getNativeStreamFormat(int way, size_t, double &scale) const override {
        scale = fullScale[way];
        return "CS16";
    }

    Names listAntennas(int way, size_t) const override { return optional(p.antennas[way]); }
    std::string getAntenna(int way, size_t channel) const override {
        return optional(antenna[way][channel]);
    }
    void setAntenna(int way, size_t channel, const std::string &name) override {
        antenna[way][channel] = name;
    }

    void setGainMode(int, size_t, bool automatic) override {
        if (!p.hasOptionalCalls) throw std::runtime_error("not implemented");
        log("agc", automatic);
    }

    void setDCOffsetMode(int, size_t, bool automatic) override { log("dc_tracking", automatic); }
    void setIQBalance(int way, size_t, const std::complex<double> &balance) override {
        log("iq_balance", std::abs(balance));
        if (p.scalesRails && way == RX) rails[0] = std::min(std::abs(balance), 1.0);
    }

    Range getGainRange(int way, size_t) const override { return optional(range(p.gainDb[way])); }
    double getGain(int way, size_t channel) const override { return optional(gainDb[way][channel]); }
    void setGain(int way, size_t channel, double value) override {
        Lock lock(mutex);
        if (!p.hasOptionalCalls || (way == RX && p.rxGainNeedsStream && !rxSetUp)) return;
        const double stepped = std::round(value / p.gainStepDb) * p.gainStepDb;
        double &gain = gainDb[way][channel];
        gain = std::clamp(stepped, p.gainDb[way].low, p.gainDb[way].high);
        if (value <= p.gainDb[way].low) gain = p.gainDb[way].low;
        static constexpr const char *events[2][2] = {{"tx_gain", "tx2_gain"}, {"rx_gain", "rx2_gain"}};
        log(events[way][channel], gain);
    }

    RangeList getFrequencyRange(int, size_t) const override { return ranges(p.frequencyHz); }
    double getFrequency(int way, size_t) const override { return optional(frequencyHz[way]); }
    void setFrequency(int way, size_t, double value, const Kwargs &) override {
        frequencyHz[way] = std::clamp(value, p.frequencyHz.low, p.frequencyHz.high);
    }

    double getMasterClockRate() const override { return clockHz; }
    void setMasterClockRate(double value) override {
        if (clockHz) clockHz = value, clockIsFixed = true;
    }
    RangeList getSampleRateRange(int, size_t) const override {
        if (!clockHz) return ranges(p.rateHz);
        RangeList rates;  // Only what the present clock gives.
        for (int divisor = 512; divisor; divisor--)
            rates.emplace_back(clockHz / divisor, clockHz / divisor);
        return rates;
    }
    std::vector<double> listSampleRates(int, size_t) const override { return p.listedRatesHz; }
    double getSampleRate(int way, size_t) const override {
        return optional(rateHz[way] * (1 + 1e-6 * number("rate_error_ppm", 0)));
    }
    void setSampleRate(int way, size_t, double value) override {
        if (clockHz && !clockIsFixed) {  // The clock follows the rate.
            if (value > p.rateHz.high) throw std::runtime_error("rate exceeds maximum tick rate");
            for (clockHz = value; 2 * clockHz <= p.rateHz.high && clockHz < 256 * value;)
                clockHz *= 2;
        }
        // A rate that the clock cannot make is replaced, without an error.
        if (clockHz) value = clockHz / std::clamp(std::round(clockHz / value), 1.0, 512.0);
        rateHz[way] = fault == "unequal_rates" && way == TX ? value * 0.8 : value;
        if (p.sharesRate) rateHz[1 - way] = value;
    }

    RangeList getBandwidthRange(int, size_t) const override { return ranges({200e3, 56e6}); }
    double getBandwidth(int way, size_t) const override { return optional(bandwidthHz[way]); }
    void setBandwidth(int way, size_t, double value) override { bandwidthHz[way] = value; }

    Names listSensors(int, size_t) const override {
        return p.hasLockSensor ? Names{"lo_locked"} : Names{};
    }
    std::string readSensor(int way, size_t, const std::string &) const override {
        const bool rxIsOff = fault == "rx_unlocked" || oneSynthesizer();
        return fault == "unlocked" || (way == RX && rxIsOff) ? "false" : "true";
    }

protected:
    bool oneSynthesizer() const { return p.sharesSynthesizer && frequencyHz[TX] == frequencyHz[RX]; }

    // The loss on a port outside the band that it is matched for is a guess.
    double portLossDb(int way, size_t channel) const {
        if (antenna[way][channel] == "NONE") return 200;
        const auto band = p.portBandsHz.find(antenna[way][channel]);
        if (band == p.portBandsHz.end()) return 0;
        return band->second.low <= frequencyHz[way] && frequencyHz[way] <= band->second.high ? 0 : 15;
    }

    std::string text(const std::string &key, const std::string &otherwise) const {
        return args.count(key) ? args.at(key) : otherwise;
    }

    double number(const std::string &key, double otherwise) const {
        return args.count(key) ? std::stod(args.at(key)) : otherwise;
    }

    std::string format() const { return text("format", "CF32"); }

    // One `event value` line in the file named by log=, from which tests learn what TX did.
    void log(const char *event, double value) const {
        if (!args.count("log")) return;
        if (FILE *file = std::fopen(args.at("log").c_str(), "a")) {
            std::fprintf(file, "%s %.10g\n", event, value);
            std::fclose(file);
        }
    }

    static constexpr float fullScale[2] = {32768, 2048};  // of CS16, as on a Pluto
    const Kwargs args;
    Personality p;
    const std::string fault;
    mutable std::mutex mutex;
    std::string antenna[2][2];  // by direction, then channel
    double gainDb[2][2], frequencyHz[2] = {}, rateHz[2] = {1e6, 1e6}, bandwidthHz[2] = {};
    double clockHz = number("master_clock_rate", p.masterClockHz);
    bool clockIsFixed = args.count("master_clock_rate");
    float rails[2] = {float(fault != "dead_i"), float(fault != "dead_q")};  // RX's gains of I and Q
    bool rxSetUp = false;

private:
    Personality varied(Personality base) const {
        if (base.framesFromDeviceArgs) {
            base.buffer[TX] = base.mtu[TX] * number("num_send_frames", 16);
            base.buffer[RX] = base.mtu[RX] * number("num_recv_frames", 16);
        }
        if (args.count("mtu")) base.mtu[TX] = base.mtu[RX] = base.longestCall = number("mtu", 0);
        base.buffer[TX] = number("tx_buffer", base.buffer[TX]);
        base.channels = std::min<size_t>(base.channels, number("channels", 2));
        return base;
    }

    // A call that a driver leaves out gives an empty value, not an error.
    template <typename T> T optional(const T &value) const {
        return p.hasOptionalCalls ? value : T();
    }
    static Range range(Span span) { return Range(span.low, span.high); }
    RangeList ranges(Span span) const { return optional(RangeList{range(span)}); }
};
