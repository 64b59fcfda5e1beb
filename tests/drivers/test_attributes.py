"""Settings as attributes of a bare driver, beside the attributes that a lab's own driver keeps."""

from typing import ClassVar

import pytest

from labctl.drivers import Instrument
from labctl.drivers.settings import Reading


def count(driver):
    driver.calls = getattr(driver, "calls", 0) + 1


class Own(Instrument):
    kind = "own"
    readings: ClassVar = {"power": Reading("Light.", "W")}

    def through_a_helper(self):
        count(self)

    def callback(self):
        def note(value):
            self.latest = value

        return note

    def remembered(self):
        return getattr(self, "power", "nothing yet")


def test_a_driver_s_helpers_and_callbacks_make_attributes_but_its_user_does_not():
    driver = Own("TCPIP::127.0.0.1::1::SOCKET")
    driver.through_a_helper()
    driver.callback()(5)
    assert (driver.calls, driver.latest) == (1, 5)
    with pytest.raises(AttributeError, match="no setting 'lattest'"):
        driver.lattest = 6


def test_a_driver_that_looks_for_an_attribute_of_its_own_measures_nothing():
    assert Own("TCPIP::127.0.0.1::1::SOCKET").remembered() == "nothing yet"
