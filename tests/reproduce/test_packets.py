import pickle

from sdrsic.reproduce import packets


def test_the_cancellers_fail_in_order_of_their_bases():
    def received(preset, tx_power_dbm):
        rows = packets.measure(preset, tx_power_dbm, frames=4, seed=(0, 0))
        assert {row["sent"] for row in rows} == {4}
        return {row["canceller"]: row["received"] for row in rows}

    assert received("type2", 5) == {"none": 0, "linear": 0, "alms": 4, "anlms": 4, "auto": 4}
    assert received("type1", 25) == {"none": 0, "linear": 0, "alms": 0, "anlms": 4, "auto": 4}


def test_the_plot_pools_the_captures_of_each_point():
    def pretend(job):
        preset, level_dbm = job.args
        sent = job.keywords["frames"]
        lost = {"alms": sent * (level_dbm > 15), "anlms": 1, "auto": 0}
        return [
            {"preset": preset, "tx_power_dbm": level_dbm, "canceller": name, "sent": sent,
             "received": sent - lost.get(name, sent)}
            for name in ("none", "linear", "alms", "anlms", "auto")
        ]  # fmt: skip

    jobs = packets.jobs(200, 0)
    assert len(set(map(pickle.dumps, jobs))) == len(jobs)
    (plot,) = packets.plots([pretend(job) for job in jobs])
    assert len(plot.rows) == 3 * len(packets.POWERS_DBM) * 5
    anlms = {(row["sent"], row["received"]) for row in plot.rows if row["canceller"] == "anlms"}
    assert anlms == {(40, 37)}
    assert "linear never, ALMS up to 15 dBm, ANLMS up to 25 dBm" in plot.findings[0]
