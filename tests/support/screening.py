"""A cooled laser and a power meter, for tests of conditions and lists; and runs that end at a chosen point."""

from contextlib import contextmanager

from labctl.db import RunWriter
from labctl.engine.control import Stopped

BENCH = """\
instruments:
  tec:
    driver: thorlabs-ted4000
    address: TCPIP::127.0.0.1::1::SOCKET
    limits: {setpoint: [15 °C, 70 °C]}
  bias:
    driver: keithley-2400
    address: TCPIP::127.0.0.1::2::SOCKET
    limits: {current: [0 mA, 7 mA], compliance: [0 V, 3 V]}
    ramp: {current: 50 mA/s}
  meter:
    driver: thorlabs-pm100d
    address: TCPIP::127.0.0.1::3::SOCKET
simulation:
  scene: vcsel
  noise: off
  devices: {late: {threshold: 1.5 mA}, early: {threshold: 1 mA}, dead: {light_on_meter: 0}}
"""
SETUP = "setup:\n  meter: {wavelength: 850 nm}\n  bias: {mode: current, compliance: 3 V, output: on}\n"
LIGHT = "measure: {read: meter.power, as: light}"


@contextmanager
def ending_after_each_entry(monkeypatch, every=1):
    """Each attempt at a run ends as soon as it has journalled so many points and decisions."""
    written = []

    def ending(write):
        def then_end(*arguments):
            write(*arguments)
            written.append(None)
            if len(written) % every == 0:
                raise Stopped("killed")

        return then_end

    with monkeypatch.context() as patch:
        for name in ("add_point", "add_decision"):
            patch.setattr(RunWriter, name, ending(getattr(RunWriter, name)))
        yield


def run_to_the_end(lab, sequence, conditions=None):
    """Returns the last outcome, and how many attempts it took."""
    outcome, attempts = lab.run(sequence, conditions), 1
    while outcome.message == "killed":
        outcome, attempts = lab.resume(conditions=conditions), attempts + 1
    return outcome, attempts
