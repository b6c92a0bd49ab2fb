// How each imitated driver behaves, as read in its source. None was checked on hardware.
#pragma once
#include <SoapySDR/Errors.h>

#include <map>
#include <stdexcept>
#include <string>
#include <vector>

struct Span {
    double low, high;
};

// Arrays are indexed by direction: TX, then RX.
struct Personality {
    bool fullDuplex = true;
    bool hasTime = true;
    bool hasOptionalCalls = true;   // ranges, read-back, antennas, sensors
    bool hasLockSensor = false;
    bool hasStatus[2] = {true, false};
    bool readReportsLoss = true;    // otherwise only the stamps or the RX status show it
    bool lateShowsInRx = false;     // as an overflow with no jump in time, and not in TX's status
    bool ignoresStampsInBurst = false;  // and an underflow costs the next packet too
    bool clampsTx = false;          // otherwise full scale wraps round
    bool timeNeedsStream = false;   // hardware time reads 0 until RX runs
    bool burstsOnActivation = false;
    bool calibratesAtItsGain = false;  // on activation, unless skipCal; a failure is only logged
    bool underflowsWhenIdle = false;  // TX reports one once its queue is empty, burst or not
    bool sendsWholeBlocks = false;  // a part of an MTU waits for the rest, or for END_BURST
    bool ignoresTimeout = false;
    bool sharesRate = false;
    bool sharesSynthesizer = false;  // at equal frequencies; RX's own is then powered down
    bool scalesRails = false;        // an I/Q balance under 1 is the gain of I
    bool rxGainNeedsStream = false;  // until then a new gain is dropped, and the old reads back
    bool stopsOnOverflow = false;    // RX must then be activated again
    bool keepsStatus = false;        // a new stream inherits what the last left unread
    double masterClockHz = 0;        // at power-on, where rates are a clock over a whole number
    size_t channels = 1;
    bool streamsFromZero = false;     // only the channel lists [0] and [0, 1]
    bool sendsUnopenedTx = false;     // channel 1 puts channel 0 on the link too, uninitialised
    bool twoNeedTwo = false;          // two channels one way and one the other are refused
    bool twoNeedTimedStart = false;   // of RX
    bool twoNeedMeta = false;         // without meta=meta, every read claims the same time
    bool closingTxStopsTwoRx = false;
    double twoChannelHz = 1e9;        // the most that the master clock, or else the link, then takes
    std::string name = "emulator";
    int failedWrite = SOAPY_SDR_STREAM_ERROR;
    long long mtu[2] = {4096, 4096};
    long long longestCall = 1 << 30;
    long long buffer[2] = {1 << 21, 1 << 21};  // samples between the host and the converter
    bool framesFromDeviceArgs = false, buffersFromStreamArgs = false;
    Span gainDb[2] = {{0, 89.75}, {0, 76}};
    double gainStepDb = 1;
    Span frequencyHz = {70e6, 6e9};
    Span rateHz = {520834, 61.44e6};
    double linkHz = 61.44e6;  // beyond this rate, samples are lost all the time
    std::vector<double> listedRatesHz;
    std::vector<std::string> antennas[2] = {{"TX"}, {"RX"}};  // the first is chosen on opening
    std::map<std::string, Span> portBandsHz;
};

inline Personality personality(const std::string &name) {
    Personality p;
    if (name == "uhd") {  // a B210
        p.hasLockSensor = p.clampsTx = p.framesFromDeviceArgs = p.keepsStatus = true;
        p.burstsOnActivation = true;  // it calibrates whenever a stream is set up
        p.stopsOnOverflow = true;     // as under UHD 4.0 and 4.1
        p.masterClockHz = 16e6;
        p.name = "B210";
        p.ignoresStampsInBurst = p.twoNeedTwo = p.twoNeedTimedStart = true;
        p.twoChannelHz = 30.72e6;
        p.channels = 2;
        p.mtu[0] = p.mtu[1] = 2040;
        p.gainStepDb = 0.25;
        p.antennas[0] = {"TX/RX"};
        p.antennas[1] = {"RX2", "TX/RX"};
    } else if (name == "pluto") {
        p.hasTime = p.hasStatus[0] = p.readReportsLoss = false;
        p.sendsWholeBlocks = p.ignoresTimeout = p.sharesRate = true;
        p.failedWrite = 3;  // the log level SOAPY_SDR_ERROR, returned by mistake
        p.mtu[1] = 65536;
        p.buffer[0] = 4 * p.mtu[0];
        p.buffer[1] = 4 * p.mtu[1];
        p.gainDb[0] = {0, 89};
        p.gainDb[1] = {0, 73};
        p.linkHz = 3.5e6;
        p.listedRatesHz = {1e6, 2e6, 3e6, 4e6, 5e6, 6e6, 7e6, 8e6, 9e6, 10e6};
        p.antennas[0] = {"A"};
        p.antennas[1] = {"A_BALANCED"};
    } else if (name == "lime") {  // a LimeSDR-USB
        p.name = "LimeSDR-USB";
        p.sharesSynthesizer = p.scalesRails = p.calibratesAtItsGain = p.sendsUnopenedTx = true;
        p.channels = 2;
        p.hasLockSensor = p.hasStatus[1] = p.timeNeedsStream = p.burstsOnActivation = true;
        p.readReportsLoss = false;
        p.underflowsWhenIdle = true;
        p.mtu[0] = p.mtu[1] = 4080;
        p.gainDb[0] = {-12, 64};
        p.gainDb[1] = {-12, 61};
        p.frequencyHz = {30e6, 3.8e9};
        p.antennas[0] = {"BAND1", "NONE", "BAND2"};
        p.antennas[1] = {"LNAL", "NONE", "LNAH", "LNAW", "LB1", "LB2"};
        p.portBandsHz = {{"BAND1", {30e6, 1.9e9}}, {"BAND2", {2e9, 2.6e9}}, {"LNAH", {2e9, 2.6e9}},
                         {"LNAL", {700e6, 900e6}}, {"LNAW", {700e6, 2.6e9}}};
    } else if (name == "bladerf") {  // a 2.0 micro
        p.name = "bladerf2";
        p.streamsFromZero = p.twoNeedMeta = p.closingTxStopsTwoRx = true;
        p.twoChannelHz = 20e6;
        p.lateShowsInRx = p.rxGainNeedsStream = p.buffersFromStreamArgs = true;
        p.channels = 2;
        p.gainDb[0] = {-23.75, 66};
        p.gainDb[1] = {-15, 60};
    } else if (name == "hackrf") {
        p.fullDuplex = p.hasTime = false;
    } else if (name == "bare") {  // only what a driver cannot do without
        p.hasOptionalCalls = p.hasTime = p.hasStatus[0] = false;
    } else {
        throw std::runtime_error("like= must be uhd, pluto, lime, bladerf, hackrf or bare");
    }
    return p;
}
