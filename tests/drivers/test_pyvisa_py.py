"""Where pyvisa-py differs from a vendor's VISA. Its own code runs; only pyusb is stood in for."""

import array
import errno
import importlib
import struct
import sys
from functools import partial
from types import SimpleNamespace as Stub

import pytest
import pyvisa
from pyvisa_py.sessions import Session

from labctl.drivers import DRIVERS, LinkError
from labctl.drivers.link import Link
from labctl.drivers.transports import Framing, open_transport
from support.wire import wired

METER = "USB0::0x1313::0x8078::P0000001::INSTR"
USB_MODULES = ("pyvisa_py.usb", *(f"pyvisa_py.protocols.{name}" for name in ("usbtmc", "usbraw", "usbutil")))


class UsbError(OSError):
    pass


class Device:
    """A USBTMC device that keeps its replies until they are read, as pyusb shows it."""

    serial_number = "P0000001"

    def __init__(self, respond):
        self.respond, self.replies, self._heard, self._asked = respond, [], b"", (0, 0)
        pipe = partial(Stub, wMaxPacketSize=64, bmAttributes=2)
        self.pipes = [pipe(bEndpointAddress=0x81, read=self._read), pipe(bEndpointAddress=0x02, write=self._write)]
        self.interface = Stub(index=0, bInterfaceNumber=0, bInterfaceClass=0xFE, bInterfaceSubClass=3, parts=self.pipes)

    def __iter__(self):
        return iter([self.get_active_configuration()])

    def get_active_configuration(self):
        return {(0, 0): self.interface}

    def is_kernel_driver_active(self, interface):
        return False

    def ctrl_transfer(self, *request, timeout):
        return bytes(request[-1])

    def _write(self, data):
        kind, tag, size, last = struct.unpack_from("<BBxxLB", data)
        if kind == 2:
            self._asked = tag, size
        else:
            self._heard += data[12 : 12 + size]
            if last:
                self.replies += filter(None, [self.respond(self._heard.strip())])
                self._heard = b""
        return len(data)

    def _read(self, size, timeout):
        if not self.replies:
            raise UsbError(errno.ETIMEDOUT, "timed out")
        (tag, most), reply = self._asked, self.replies.pop(0)
        self.replies[:0] = filter(None, [reply[most:]])
        head = struct.pack("<BBBxLBxxx", 2, tag, ~tag & 0xFF, len(reply[:most]), len(reply) <= most)
        return array.array("B", head + reply[:most])


def find_descriptor(parent, find_all=False, custom_match=lambda part: True, **keys):
    parts = parent.values() if isinstance(parent, dict) else parent.parts
    found = [part for part in parts if custom_match(part) and all(getattr(part, key) == keys[key] for key in keys)]
    return found if find_all else next(iter(found), None)


@pytest.fixture
def load_usb(monkeypatch):
    """Has pyvisa-py load its USB support again, on a pyusb that finds these devices; with None, on no pyusb."""
    pyvisa.ResourceManager("@py")
    monkeypatch.setattr(Session, "_session_classes", dict(Session._session_classes))

    def load(devices):
        util = Stub(
            find_descriptor=find_descriptor,
            endpoint_direction=lambda address: address & 0x80,
            endpoint_type=lambda attributes: attributes & 3,
            build_request_type=lambda *bits: sum(bits),
            dispose_resources=lambda device: None,
            **{f"CTRL_{name}": 0 for name in ("IN", "TYPE_CLASS", "RECIPIENT_INTERFACE", "RECIPIENT_ENDPOINT")},
        )
        core = Stub(find=lambda custom_match=bool, **_: list(filter(custom_match, devices)), USBError=UsbError)
        ends = {"ENDPOINT_IN": 0x80, "ENDPOINT_OUT": 0, "ENDPOINT_TYPE_BULK": 2, "ENDPOINT_TYPE_INTERRUPT": 3}
        usb = Stub(core=core, util=util, USBError=UsbError, **ends)
        monkeypatch.setitem(sys.modules, "usb", None if devices is None else usb)
        monkeypatch.setitem(sys.modules, "usb.util", util)
        for name in USB_MODULES:
            package, _, module = name.rpartition(".")
            monkeypatch.delattr(sys.modules[package], module, raising=False)
            monkeypatch.setitem(sys.modules, name, None)  # so that it is put back as it was
            del sys.modules[name]
        if devices is None:
            with pytest.raises(ImportError):
                importlib.import_module(USB_MODULES[0])
        else:
            importlib.import_module(USB_MODULES[0])

    return load


@pytest.mark.parametrize("unread", [[], [b"1.0E-03\n"]])
def test_a_meter_opens_on_usb_and_an_old_reply_answers_nothing(load_usb, unread):
    with wired("vcsel", {"meter": {"driver": "thorlabs-pm100d"}}) as bench:

        def respond(message):
            with bench.scene.lock:
                return bench.simulators["meter"].respond(message)

        load_usb([device := Device(respond)])
        device.replies += unread
        bench.scene.drive("by hand", 4e-3)
        with DRIVERS["thorlabs-pm100d"](METER, visa_library="@py", clock=bench.clock) as meter:
            meter.set(wavelength=850e-9)
            assert meter.read(["power"]).values["power"].value == pytest.approx(bench.report()["optical_power"])


@pytest.fixture(params=["usb", "vxi11", "hislip"])
def answering(request, load_usb):
    """A link on which every query gets the reply that was given last."""
    replies = []
    with wired(
        "empty", {"it": {"driver": "rs-zvb"}}, transports={"it": request.param.replace("usb", "socket")}
    ) as bench:
        bench.simulators["it"].respond = lambda *_: replies[-1]
        load_usb([Device(lambda _: replies[-1])])
        address = METER if request.param == "usb" else bench.addresses["it"]
        link = Link("it", address, partial(open_transport, address, Framing(), "@py", 5.0), Framing(), 5.0)
        link.open()
        yield lambda reply: replies.append(reply) or link
        link.close()


def test_a_reply_of_whole_chunks_is_read_to_its_end(answering):
    for size in (20479, 20480, 20481, 40960, 2):
        assert answering(b"7" * (size - 1) + b"\n").ask("DATA?", len) == size - 1


@pytest.mark.parametrize("end", [b"", b"\n", b"\r\n"])
def test_a_block_ends_with_or_without_a_line_feed(answering, end):
    for size in (8, 20473, 20480, 2**20 + 3, 2**20 + 4, 2**21):
        payload = (b"\n\r#" * size)[:size]
        assert answering(b"#%d%d" % (len(str(size)), size) + payload + end).ask_block("DATA?") == payload
        assert answering(b"7\n").ask("N?", int) == 7


@pytest.mark.parametrize(("reply", "cause"), [(b"#18abc", "ended after 3 of 8"), (b"#14abcdefghij\n", "longer")])
def test_a_block_of_another_length_than_it_declares_is_refused(answering, reply, cause):
    with pytest.raises(LinkError, match=cause):
        answering(reply).ask_block("DATA?")


@pytest.mark.parametrize(("devices", "advice"), [(None, "pip install pyusb"), ([], "wrong address")])
def test_doctor_says_what_a_thorlabs_meter_needs(lab, load_usb, devices, advice):
    load_usb(devices)
    entry = f"{{driver: thorlabs-pm100d, address: '{METER}', visa_library: '@py'}}"
    lab.write("bench.yaml", f"instruments: {{meter: {entry}}}")
    said = " ".join(lab.cli("doctor", "--bench", "bench.yaml").output.split())
    assert (advice in said, "Driver Switcher" in said) == (True, True)
