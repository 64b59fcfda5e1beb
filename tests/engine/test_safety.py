"""Harm no device."""

import signal
import threading

import pytest

from labctl.common.clock import VirtualClock
from labctl.engine.safety.guardian import Guardian
from labctl.engine.session import Conditions
from support.lab import LASER_BENCH

READ = "measure: {read: [vna.s, bias.voltage], as: s}"
SWEEP = f"sweep: {{over: bias.current, values: [2 mA, 4 mA, 3 mA], settle: 10 s, do: [{READ}]}}"


class Alarm(VirtualClock):
    """Calls a function at each sleep of the simulators' clock after a time."""

    def __init__(self, after, ring):
        super().__init__()
        self.at, self.ring = self.now() + after, ring

    def sleep(self, seconds):
        super().sleep(seconds)
        if self.now() > self.at:
            self.ring()


def all_off(simulators):
    return not any(simulators.report()["outputs"].values())


def test_a_level_left_from_yesterday_never_reaches_the_laser(lab):
    lab.write("bench.yaml", LASER_BENCH + '  initial: {bias: [":SOUR:FUNC CURR", ":SOUR:CURR 0.05"]}\n')
    setup = "setup:\n  bias: {output: on, compliance: 3 V, mode: current}\n"
    with lab.served() as simulators:
        assert lab.run(lab.sequence("set: {bias.current: 4 mA}", setup)).status == "done"
        assert simulators.report()["peak_current"] == pytest.approx(4e-3)
        assert not simulators.report()["outputs"]["bias"]


def test_cables_move_only_with_everything_off(lab):
    with lab.served() as simulators:
        assert lab.run(lab.sequence(f"port_pairs: {{vna: vna, ports: 3, do: [{SWEEP}]}}")).status == "done"
        assert not simulators.report()["moved_while_live"]
        assert all_off(simulators)
    assert lab.record().simulated


def test_ctrl_c_makes_safe_and_more_of_them_cannot_interrupt_that(lab):
    main = threading.main_thread().ident

    def press():
        signal.pthread_kill(main, signal.SIGINT) if hasattr(signal, "pthread_kill") else signal.raise_signal(
            signal.SIGINT
        )

    with lab.served(Alarm(15, press)) as simulators:
        outcome = lab.run(lab.sequence(SWEEP))
        assert all_off(simulators)
    assert (outcome.exit_status, outcome.message, lab.record().points) == (130, "stopped by Ctrl-C", 1)


def test_a_guardian_that_cannot_be_replaced_ends_the_run_with_everything_off(lab, monkeypatch):
    def fail(*_):
        raise OSError("out of memory")

    monkeypatch.setattr("labctl.engine.control.POLL", 0.0)
    with lab.served(Alarm(15, lambda: monkeypatch.setattr(Guardian, "beat", fail))) as simulators:
        outcome = lab.run(lab.sequence(SWEEP))
        assert all_off(simulators)
    assert (outcome.status, outcome.message) == ("failed", "out of memory")


def test_a_dead_analyser_does_not_keep_the_laser_on(lab):
    lab.write("bench.yaml", LASER_BENCH.replace("1 s", "300 ms") + "recovery: {retries: 1}\n")
    with lab.served() as simulators:
        simulators.inject("dropped_link", "vna", at="15 s", duration="1 h")
        outcome = lab.run(lab.sequence(SWEEP))
        assert not simulators.report()["outputs"]["bias"]
        assert outcome.status == "failed"
        assert "OUTPUTS MAY BE LIVE: vna" in outcome.message

        warned = lab.cli("check", "sequence.yaml", "--bench", lab.bench).stderr
        assert "outputs of vna may be live" in warned
        assert "bias" not in warned
        simulators.clock.sleep(3600)
        assert lab.cli("safe").exit_code == 0
        assert all_off(simulators)
        assert not lab.cli("check", "sequence.yaml", "--bench", lab.bench).stderr


def test_a_real_run_with_prompts_needs_a_terminal_before_it_starts(lab):
    with lab.served() as simulators:
        real = lab.write("real.yaml", lab.bench.read_text().partition("simulated:")[0])
        result = lab.cli("run", lab.sequence([READ, "prompt: Turn it over"]), "--bench", real)
        assert simulators.report()["exchanges"] == {}
    assert result.exit_code == 2
    assert result.stderr.startswith("sequence.yaml:6: this step needs an operator")


def test_observers_that_fail_or_block_do_not_touch_the_run(lab):
    seen_at_block = []

    def blocked(news):
        while not seen_at_block:  # for as long as the run lasts
            if lab.record().status == "done":
                seen_at_block.append(news)

    outcome = lab.run(lab.sequence(SWEEP), Conditions([blocked, lambda news: 1 / 0]))
    assert (outcome.status, seen_at_block[0].kind) == ("done", "started")
